"""H2 state feedback with a pattern on the closed loop, solved exactly one column at a time.

Column j of the maps Φx = XΓ and Φu = YΓ, for Γ = (zI − A)⁻¹, is the response of x and u to an
impulse on state j (Wang, Matni and Doyle, "A system-level approach to controller synthesis", 2019).
`response` finds the best such response within a support, and `solve` joins the responses into a
controller, for a `locality` or for a restriction of the Youla step that is such a problem.
"""
