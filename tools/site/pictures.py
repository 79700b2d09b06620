"""Draw the manual's pictures from simulated cohorts: `python -m tools.site.pictures`. The report needs Chromium."""

import os
import shutil
import subprocess
import tomllib
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

import coxpois

ROOT = Path(__file__).resolve().parents[2]
PICTURES = ROOT / "docs" / "pictures"
WINDOW = "1000,1260"  # in pixels: the report down to the end of its hazard ratios


def screenshot(page: Path, picture: Path) -> None:
    flags = "--headless --disable-gpu --hide-scrollbars --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync" + " --no-sandbox" * (os.geteuid() == 0)
    with TemporaryDirectory() as profile:
        places = [f"--user-data-dir={profile}", f"--screenshot={picture}", page.resolve().as_uri()]
        command = ["chromium", *flags.split(), f"--window-size={WINDOW}", *places]
        subprocess.run(command, check=True, capture_output=True, timeout=300)


def shrink(picture: Path) -> None:
    """A palette of 64 colours makes the file about a third of the size."""
    with Image.open(picture) as image:
        small = image.convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(picture, optimize=True)


def draw_report(picture: Path) -> None:
    """The tutorial's main model."""
    coxpois.simulate(300_000, cohort="national", zips=600, out="cohort")
    study = tomllib.loads((ROOT / "examples" / "national.toml").read_text(encoding="utf-8"))
    models, _ = study.pop("models"), study.pop("describe")
    coxpois.fit(**study | models["main"], out="main")
    screenshot(Path("main", "report.html"), picture)


def draw_map(picture: Path) -> None:
    """The README's fit."""
    coxpois.simulate(1_000_000, cohort="national", out="nation")
    fit = coxpois.fit(
        "nation/people.parquet",
        secondary="nation/air.parquet",
        origin="born",
        strata=["sex", "race", "dual"],
        formula="pm25 + no2 + ozone + frailty_index",
        clusters="zip",
        locations={"zip": "nation/zips.parquet"},
        label={"zip": "ZIP code"},
    )
    fit.plot("map:zip").savefig(picture, dpi=130)


def main() -> None:
    if not shutil.which("chromium"):
        raise SystemExit("The picture of the report needs chromium on PATH.")
    PICTURES.mkdir(exist_ok=True)
    for name, draw in (("report.png", draw_report), ("map.png", draw_map)):
        with TemporaryDirectory() as folder, chdir(folder):
            draw(PICTURES / name)
        shrink(PICTURES / name)


if __name__ == "__main__":
    main()
