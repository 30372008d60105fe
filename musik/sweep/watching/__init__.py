"""What a sweep shows and keeps of its trials as they run."""
