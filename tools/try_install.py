"""Install coxpois outside the checkout, without extras, then check its types and run the main job from there.

python tools/try_install.py wheel | sdist | git | oldest

`oldest` installs the wheel with each dependency at its floor in pyproject.toml. Run it on the oldest Python.
"""

import re
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
NATIONAL_JOB = """fit --primary nation/people.parquet --secondary nation/air.parquet --origin born --strata sex
    --formula pm25+no2 --clusters zip --locations zip=nation/zips.parquet --out national"""


def package(kind: str, folder: Path) -> str:
    if kind == "git":
        return f"git+{ROOT.as_uri()}"
    subprocess.run(
        [sys.executable, "-m", "build", f"--{kind}", "--outdir", folder, ROOT], check=True, stdout=subprocess.DEVNULL
    )
    built = next(folder.iterdir())
    if kind == "wheel":
        with zipfile.ZipFile(built) as wheel:
            if strays := [name for name in wheel.namelist() if not re.match(r"coxpois(/|-.*\.dist-info/)", name)]:
                sys.exit(f"The wheel holds more than the package: {strays}")
    return str(built)


def floors() -> list[str]:
    """Each dependency, pinned to the oldest version that we allow."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    return [wanted.partition(",")[0].replace(">=", "==") for wanted in project["dependencies"]]


def check_types(folder: Path) -> None:
    """Our mypy, looking only at what was installed, refuses each wrong call and accepts the right one."""
    calls = [
        'fit("a.csv", clustres=["city"])',
        'fit("a.csv", ties=42)',
        'fitt("a.csv")',
        'fit("a.csv").predict("b.csv", time=[5])',
        'fit("a.csv", clusters=["city"], ties="breslow").predict("b.csv", times=[5])',
    ]
    program = "\n".join(["import coxpois", *(f"coxpois.{call}" for call in calls)])
    mypy = [sys.executable, "-m", "mypy", "--python-executable", folder / "env/bin/python", "-c", program]
    done = subprocess.run(mypy, cwd=folder, capture_output=True, text=True)
    if re.findall(r":(\d+): error", done.stdout) != ["2", "3", "4", "5"]:
        sys.exit(f"mypy should refuse lines 2 to 5 alone of:\n{program}\n{done.stdout}{done.stderr}")


def try_install(kind: str, folder: Path) -> None:
    def run(program: str, *arguments: str, status: int = 0) -> str:
        done = subprocess.run([folder / "env/bin" / program, *arguments], cwd=folder, capture_output=True, text=True)
        if done.returncode != status:
            sys.exit(f"{program} {' '.join(arguments)} ended with {done.returncode}:\n{done.stderr}")
        return done.stdout + done.stderr

    subprocess.run([sys.executable, "-m", "venv", folder / "env"], check=True)
    if kind == "oldest":
        run("pip", "install", "-q", "--only-binary", ":all:", package("wheel", folder / "dist"), *floors())
    else:
        run("pip", "install", "-q", package(kind, folder / "dist"))
    check_types(folder)
    run("coxpois", "simulate", "--people", "20000", "--covariates", "3", "--out", ".")
    main_job = ["fit", "--primary", "acs.parquet", "--secondary", "pm.parquet"]
    assert "hazard ratio" in run("coxpois", *main_job)
    assert "Random effects" in run("coxpois", *main_job, "--clusters", "city,zip", "--formula", "ns(pm25, df=2) * x1")
    for name in ("martingale.parquet", "score.parquet", "dfbeta.parquet", "report.html"):
        assert (folder / "coxpois-out" / name).is_file(), name
    assert '".[dask]"' in run("coxpois", *main_job, "--workers", "2", status=2)
    run("coxpois", "simulate", "--cohort", "national", "--people", "20000", "--zips", "300", "--out", "nation")
    assert "Random effects" in run("coxpois", *NATIONAL_JOB.split())
    print(f"Installed ({kind}): the main job and a national fit run.")


if __name__ == "__main__":
    if sys.argv[1:] not in (["wheel"], ["sdist"], ["git"], ["oldest"]):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        try_install(sys.argv[1], Path(scratch))
