"""Hypothesis's settings: seeded and quick, or with EXAMPLES=n that many new cases for each property."""

import os

from hypothesis import HealthCheck, settings


def examples(quick, **options):
    many = int(os.environ.get("EXAMPLES", 0))
    fixed = {
        "deadline": None,
        "database": None,
        "suppress_health_check": list(HealthCheck),
        "report_multiple_bugs": False,
    }
    return settings(max_examples=many or quick, derandomize=not many, **fixed, **options)
