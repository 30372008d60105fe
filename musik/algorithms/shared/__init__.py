"""Steps that several algorithms take: composing a cover, and planning on one."""
