"""Times plain calls in turn, and prints their costs."""

import statistics
import time

ROUNDS = 9


def finish(coroutine):
    """Run a coroutine that has nothing to wait for, without the cost of an event loop."""
    try:
        coroutine.send(None)
    except StopIteration as end:
        return end.value
    raise AssertionError("it waited")


def time_in_turn(cases):
    """Time `{label: (check, questions)}` in alternation. Return each label's CPU µs per check, by round."""
    costs = {label: [] for label in cases}
    for _ in range(ROUNDS + 1):
        for label, (check, questions) in cases.items():
            started = time.process_time()
            for question in questions:
                check(*question)
            costs[label].append((time.process_time() - started) / len(questions) * 1e6)
    # The first round fills the caches.
    return {label: rounds[1:] for label, rounds in costs.items()}


def print_costs(costs):
    for label, rounds in costs.items():
        print(f"{label:<52}{statistics.median(rounds):9.2f} µs")


def print_ratio(costs, ours, other, target=None):
    ratios = [a / b for a, b in zip(costs[ours], costs[other], strict=True)]
    median = statistics.median(ratios)
    verdict = "" if target is None else f"; target {target}×: {'met' if median <= target else 'MISSED'}"
    print(f"{ours} / {other}: {median:.3f}× ({min(ratios):.3f} to {max(ratios):.3f}){verdict}")
