"""How a decoder is proposed: by clustering, in closed form, or by gradient descent."""
