"""Static gains from convex restrictions, K = YX⁻¹.

coordinates → scaling → unknowns → generator (inequalities, regions) → search → gain → solve
"""
