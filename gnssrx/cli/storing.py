"""Putting a run's results and its report on disk."""

from pathlib import Path

from gnssrx.results.folder import Results

FAILED_RUN_FOLDER = "no-satellite"


def found_nothing(results: Results) -> bool:
    return any(warning["code"] == "no_satellite" for warning in results.summary["warnings"])


def _holds_measurements(folder: Path) -> bool:
    try:
        with (folder / "observables.csv").open("rb") as table:
            return bool(table.readline(1 << 16) and table.readline(1 << 16))
    except OSError:
        return False


def store(results: Results, output: str | Path, report: bool) -> None:
    """A run that measured nothing never takes the place of one that did: it goes in a folder inside it."""
    folder = Path(output)
    if not len(results.observables["sat"]) and _holds_measurements(folder):
        folder /= FAILED_RUN_FOLDER
        message = f"The earlier results in {output} were kept. What this run saw is in {folder}."
        results.summary["warnings"].append({"code": "results_kept", "message": message})
    results.save(folder)
    if report:
        from gnssrx.plots.report import write_report

        write_report(results, folder)
