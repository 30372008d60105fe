"""What maps an observation to a state, and how one is proposed."""
