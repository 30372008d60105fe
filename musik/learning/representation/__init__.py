"""From observations to codes: encoders, the objectives that train them, and the one fit.

``settings``, ``inputs``, ``features`` and ``frozen`` can be imported without torch.
"""
