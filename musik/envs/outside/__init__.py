"""Finding, checking and adapting the environments that users bring."""
