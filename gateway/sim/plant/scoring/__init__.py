"""The yardsticks and figures by which judge.py scores a run."""
