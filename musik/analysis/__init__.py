"""From a store's Parquet to tables and figures."""
