"""Every stage beside its peers, then the whole participant; or those whose names begin as given.

python benchmarks/run_all.py [anatomy] [diffusion] …
"""

from __future__ import annotations

import subprocess
import sys
import time
from pathlib import Path


def main(prefixes: list[str]) -> int:
    scripts = [
        script
        for script in sorted(Path(__file__).parent.glob("*.py"))
        if script.name != Path(__file__).name
        and script.name.startswith(tuple(prefixes) or "")
        and 'if __name__ == "__main__":' in script.read_text(encoding="utf-8")
    ]
    if not scripts:
        sys.exit(f"No benchmark's name begins with {' or '.join(prefixes)}.")
    failed = []
    for script in sorted(scripts, key=lambda script: script.stem == "participant"):
        print(f"\n== {script.stem}", flush=True)
        start_s = time.monotonic()
        if subprocess.run([sys.executable, script]).returncode:
            failed.append(script.stem)
        print(f"({script.stem} took {time.monotonic() - start_s:.0f} s)", flush=True)
    if failed:
        print(f"\nDid not finish: {', '.join(failed)}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
