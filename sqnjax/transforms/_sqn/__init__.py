"""`sqn`: Algorithm 2.1, with an inverse curvature that is fitted to pairs along random probes.

Read `optimizer.py` first, and then `factors.py`, which has the rule.
"""
