"""What the user asked for, from flags, a spec file or keyword arguments."""
