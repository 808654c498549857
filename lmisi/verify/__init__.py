"""The judge: closed loops, norms, fixed modes and lower bounds. It knows no SDP solver."""
