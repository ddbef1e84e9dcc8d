//! The part of a stack that is worth reading. One call into C++'s or Rust's standard library can be twenty frames.

use crate::Frame;

/// A line of a stack as people see it.
pub enum Line<'a> {
    /// `is_first_of_user` marks the one frame that a reader should look at first.
    Frame { frame: &'a Frame, is_first_of_user: bool },
    /// This many frames of a standard library.
    Folded(usize),
}

/// Without the frames through which C and Rust start every program or thread.
pub fn without_startup(frames: &[Frame]) -> &[Frame] {
    let is_rust_startup = |frame: &Frame| frame.name().contains("__rust_begin_short_backtrace");
    match frames.iter().position(is_rust_startup) {
        Some(at) => frames[..at].iter().rposition(|frame| !frame.is_runtime()).map_or(frames, |last| &frames[..=last]),
        None => Frame::up_to_main(frames),
    }
}

/// Folds each long run of standard library frames down to its ends: where it was entered, and where it got to.
pub fn outline(frames: &[Frame]) -> Vec<Line<'_>> {
    outline_around(frames, None)
}

/// With the frame at `culprit`, if that is given, as the one to look at first.
pub fn outline_around(frames: &[Frame], culprit: Option<usize>) -> Vec<Line<'_>> {
    const LONGEST_UNFOLDED: usize = 3;
    let frames = without_startup(frames);
    let user = culprit.or_else(|| Frame::first_of_user(frames)).and_then(|index| frames.get(index));
    let is_user = |frame: &Frame| user.is_some_and(|user| std::ptr::eq(user, frame));
    let is_foldable = |frame: &Frame| frame.is_runtime() && !is_user(frame);
    let line = |frame| Line::Frame { frame, is_first_of_user: is_user(frame) };
    let mut lines = Vec::new();
    for run in frames.chunk_by(|a, b| is_foldable(a) && is_foldable(b)) {
        match run {
            [first, middle @ .., last] if run.len() > LONGEST_UNFOLDED => {
                lines.extend([line(first), Line::Folded(middle.len()), line(last)]);
            }
            _ => lines.extend(run.iter().map(line)),
        }
    }
    lines
}

/// Whether the stack was cut off before it reached the program's own code.
pub(crate) fn ends_too_soon(frames: &[Frame]) -> bool {
    const THREAD_ENTRIES: [&str; 4] = ["_start", "clone", "clone3", "start_thread"];
    const FEWEST_RECORDED: usize = 8;
    frames.iter().filter(|frame| !frame.inlined).count() >= FEWEST_RECORDED
        && frames.iter().all(|frame| frame.is_system() && !THREAD_ENTRIES.contains(&frame.name().as_str()))
}
