"""`make gpu` itself."""

import time

from benchmarks.gpu.__main__ import Step


def test_a_step_that_fails_or_hangs_is_reported_with_what_it_printed(tmp_path):
    codes = {
        "ok": "print('a')",
        "FAILED": "print('a'); 1 / 0",
        "OUT OF TIME": "print('a'); __import__('time').sleep(99)",
    }
    steps = {name: Step(["-c", code], tmp_path / name) for name, code in codes.items()}
    for name, step in steps.items():
        outcome, printed = step.finish(time.monotonic() + (2 if name == "OUT OF TIME" else 60))
        assert outcome.startswith(name)
        assert printed.startswith("a\n")
