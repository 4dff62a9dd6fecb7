"""The table, the verdict and the figure of throughput.py, from what it wrote to throughput.json."""

import textwrap
from typing import Any

import numpy as np
from harness import header, row, significant
from matplotlib.figure import Figure

LABELS = {"native": "native", "tiles": "tiles", "vmap": "vmap", "graph": "tiles as one CUDA graph"}
LABELS |= {"plain": "plain JAX", "cpu": "the host's CPU"}


def _speed(point: dict[str, Any], name: str) -> float:
    return point["engines"].get(name, {}).get("steps_per_second", np.nan)


def _contenders(record: dict[str, Any]) -> list[str]:
    return [name for name in LABELS if any(name in p["engines"] for ps in record["results"].values() for p in ps)]


def verdict(record: dict[str, Any]) -> str:
    points = [point for point in record["results"]["trials"] if point["steps_per_second"]]
    rival = "plain" if record["platform"] == "cpu" else "cpu"
    ratios = {p["trials"]: p["steps_per_second"] / _speed(p, rival) for p in points if _speed(p, rival) > 0}
    if not ratios:
        return "Too many points failed to compare anything; throughput.json has their errors."
    most, where = max(ratios), f"with {points[0]['states']} states"
    if rival == "plain":
        return (
            f"No GPU was used. On this CPU, {where}, {most:,} trials run {ratios[most]:.1f} times as fast as plain JAX."
        )
    if ratios[most] <= 1:
        return f"The GPU is not worth using {where}: at {most:,} trials it has {ratios[most]:.2f} of the CPU's speed."
    least = min(trials for trials in ratios if all(ratio > 1 for more, ratio in ratios.items() if more >= trials))
    return (
        f"The GPU is worth using from {least:,} trials {where}, once compiled. "
        f"At {most:,} it is {ratios[most]:.1f} times as fast as the CPU."
    )


def report(record: dict[str, Any]) -> None:
    def cell(found: dict[str, Any] | None) -> str:
        if found is None or "error" in found:
            return "failed" if found else ""
        return f"{significant(found['steps_per_second'] / 1e6, 3)} ({found['compile_seconds']:.1f} s)"

    names = _contenders(record)
    print(f"\nMillions of trial steps per second on {record['device']}, with the time to compile in brackets:")
    header("varied", *(LABELS[name] for name in names))
    for varied, points in record["results"].items():
        for point in points:
            row(f"{varied} = {point[varied]}", *(cell(point["engines"].get(name)) for name in names))
    print(f"\n{verdict(record)}")


def plot(record: dict[str, Any]) -> Figure:
    figure, results = Figure(figsize=(13, 4.6), layout="constrained"), record["results"]
    for axes, (varied, points) in zip(figure.subplots(1, len(results), sharey=True), results.items(), strict=True):
        is_scale = varied in ("trials", "states")
        places = [point[varied] for point in points] if is_scale else range(len(points))
        for name in _contenders(record):
            number = list(LABELS).index(name)
            style = {"marker": "osD^vX"[number], "color": f"C{number}", "linestyle": "-" if is_scale else ""}
            axes.plot(places, [_speed(point, name) for point in points], label=LABELS[name], **style)
        axes.set(xlabel=varied, xscale="log" if is_scale else "linear", yscale="log")
        axes.set_xticks(places, [str(point[varied]) for point in points], rotation=30 * (varied == "rule"))
        axes.set_xticks([], minor=True)
        axes.margins(x=0.15)
        axes.grid(axis="y", alpha=0.3)
    figure.axes[0].set_ylabel("trial steps per second, once compiled")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(LABELS))
    base = ", ".join(f"{name} = {results['rule'][0][name]}" for name in (*results, "steps"))
    figure.suptitle(f"{textwrap.fill(verdict(record), 140)}\n{record['device']}; unless varied: {base}")
    return figure
