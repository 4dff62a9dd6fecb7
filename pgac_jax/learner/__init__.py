"""PGAC itself: the learner, its rules, its safeguard and its probing; and the baselines."""
