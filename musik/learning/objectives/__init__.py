"""What a representation is fitted to: inverse kinematics, contrast and minimax."""
