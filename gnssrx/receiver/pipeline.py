"""The whole flow of a run. docs/architecture.md draws it, and numbers the routes that lead back."""

from concurrent.futures import ThreadPoolExecutor

from gnssrx.capture.history import History
from gnssrx.capture.source import Source
from gnssrx.errors import UsageError
from gnssrx.receiver.keeping_up import LoadShedder
from gnssrx.receiver.live import Display
from gnssrx.receiver.monitor import Monitor
from gnssrx.receiver.options import Options
from gnssrx.receiver.run import Observer, Run
from gnssrx.receiver.running_results import RunningResults
from gnssrx.receiver.search.cold_start import cold_start
from gnssrx.receiver.silence import explain_silence
from gnssrx.receiver.sky_watch import SkyWatch
from gnssrx.receiver.solver import FinalSolver, Outcome, Recording, RunningSolver
from gnssrx.receiver.summary import results_of
from gnssrx.receiver.tracking import Tracking
from gnssrx.results.folder import Results
from gnssrx.vector.stage import VectorTracking


def receive(source: Source, options: Options, observer: Observer) -> Results:
    """Search, track, solve; then track what the solution predicts, and solve again."""
    history, options = History(source), options.within(source.info.band)
    if options.method.needs_samples and history.forgets:
        raise UsageError(f"--tracker {options.method.name} reads the samples twice. Record the input first.")

    def learn(outcome: Outcome, until_s: float, is_last: bool) -> None:
        """Route 3: what a solution has learnt narrows the searches, and steers vector tracking."""
        fixes, timeline = outcome.solution.positions, outcome.timeline
        if not is_last:
            watch.tell(outcome.solution.notices)
        if len(fixes["capture_s"]):
            tracking.searches.learn(outcome.knowledge.with_fix(fixes, -1, timeline.tuning.at(until_s)))
        if options.method.supports_vector_tracking and not (kept and kept.has_lost_records):
            with run.stopwatch.stage("guidance"):
                vector.take(outcome.tracks, fixes, timeline, outcome.knowledge)
                vector.advance(until_s, is_last)

    def results(outcome: Outcome) -> Results:
        return results_of(outcome, run, monitor, first, [*tracking.searches.detections, *vector.detections])

    def final_results() -> Results:
        outcome = final.solve(bank.tracks, end_s)
        if history.forgets or not tracking.was_interrupted:
            learn(outcome, end_s, is_last=True)
            if (tracks := vector.merged_with(outcome.tracks)) != outcome.tracks:
                outcome = final.solve(tracks, end_s)
        outcome = final.with_snapshot(outcome, first)
        if not len(outcome.observables["sat"]) and not outcome.estimates:
            monitor.keep(explain_silence(monitor.check, first, run, vector.failure))
        tracking.free_samples()
        return results(outcome)

    with ThreadPoolExecutor(options.threads, "gnssrx") as threads:
        run = Run(options, threads, observer)
        with run.stopwatch.stage("acquisition"):
            monitor = Monitor(history, run)
            first = cold_start(history, options, threads, observer.progress, monitor)  # with route 1

        tracking = Tracking(first, run, monitor)  # with route 2
        watch = SkyWatch(first, tracking.bank, run, monitor)
        bank, recording = tracking.bank, Recording.of(first, tracking.bank, watch.skies)
        vector = VectorTracking(
            first.baseband, options.signals, options, options.smooth, bank.spool, threads, observer.progress
        )
        shedder = LoadShedder(source, tracking, monitor)
        running = RunningSolver(recording, run, shedder, learn, vector.with_running)
        final = FinalSolver(recording, run)  # with routes 4 and 5
        display = Display(bank, running, results, observer)
        kept = (
            RunningResults(running, [bank.spool, final.spool], monitor, results) if history.forgets else None
        )
        end_s = tracking.go_through(
            [watch, final.multipath, shedder, running, *filter(None, [kept]), display]
        )
        return kept.final_or_running(final_results, options) if kept else final_results()
