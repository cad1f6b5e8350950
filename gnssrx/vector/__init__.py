"""Vector tracking: all satellites follow one clock and one trajectory, so that faint ones stay in lock.

`stage` decides when the `loop` runs. The loop steers every replica from `carrier_filter` and `code_filter`.
`smoother` goes back over the loop's steps, `detection` tests where each satellite was really there, and
`tracks` makes ordinary tracks of those stretches. Without a fix, `joint_start` finds where to begin.
"""
