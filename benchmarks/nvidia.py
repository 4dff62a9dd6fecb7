"""What the NVIDIA driver offers. As a script it prints what `make benchmark` must install, and needs only Python."""

import re
import subprocess


def _asked(*arguments: str) -> str:
    try:
        result = subprocess.run(["nvidia-smi", *arguments], capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return "" if result.returncode else result.stdout


def cuda_version() -> int | None:
    """The newest that the driver and the cards can run, or None without a driver."""
    if not (found := re.search(r"CUDA(?: UMD)? Version *: *(\d+)", _asked())):
        return None
    capabilities = re.findall(r"^\s*(\d+\.\d+)\s*$", _asked("--query-gpu=compute_cap", "--format=csv"), re.MULTILINE)
    newest = 12 if any(float(each) < 7.5 for each in capabilities) else 13  # CUDA 13 has dropped the older cards
    return min(int(found[1]), newest)


def extra() -> str | None:
    """That of pgac-jax which brings JAX for this driver."""
    return {13: "cuda", 12: "cuda12"}.get(cuda_version() or 0)


if __name__ == "__main__":
    print(extra() or "package")
