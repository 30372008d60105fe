"""What is kept in a results folder: tables, checkpoints and policies."""
