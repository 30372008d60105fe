"""Time and memory at ten times the usual budget, and the largest process at H=100."""

from measure import command

# The number of Adam steps changes neither memory nor anything that grows with the budget.
PAPER = "--preset paper --set updates=4 --set planner_updates=4"

if __name__ == "__main__":
    for name, flags, episodes in [
        ("tuned, H=100", "--horizon 100", 10_000),
        ("paper, H=25", f"--horizon 25 {PAPER}", 73_000),
    ]:
        usual, large = (command(f"run {flags} --episodes {n * episodes}") for n in (1, 10))
        print(
            f"{name}, ten times {episodes:,} episodes: {large.seconds / usual.seconds:.1f}× the "
            f"time and {large.peak_megabytes / usual.peak_megabytes:.1f}× the memory "
            f"({large.seconds:.1f} s, {large.peak_megabytes:.0f} MB)"
        )
    budget = "--episodes 1.2e6 --planning-episodes 2e5"
    usage = command(f"run --horizon 100 {budget} {PAPER} --backend ray --cpus 2")
    print(f"paper, H=100, on Ray: the largest process takes {usage.peak_megabytes:.0f} MB")
