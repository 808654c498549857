"""Static gains K = YX⁻¹: coordinates → task → inequalities → generator → attempts → solve."""
