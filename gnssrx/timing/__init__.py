"""From tracks to observables: whole code periods, weeks, lost samples and frequency steps."""
