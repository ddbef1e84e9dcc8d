//! Telling apart findings that share a fingerprint, such as two leaks in one function.

use crate::fingerprint::FRAMES;
use crate::{Frame, stable_hash};

/// Where exactly, in one build, a stack points. Sites sort in source order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Site {
    /// Lines, or offsets where there are none.
    pub positions: Vec<u64>,
    /// A hash of the build ids, if they are known.
    pub build: Option<u64>,
}

impl Site {
    pub fn of(stacks: &[&[Frame]]) -> Self {
        let frames = || stacks.iter().flat_map(|frames| telling(frames));
        let builds: Option<Vec<&str>> = frames().map(|frame| frame.build_id.as_deref()).collect();
        Self {
            positions: frames().map(|frame| frame.line.map(u64::from).or(frame.offset).unwrap_or(0)).collect(),
            build: builds.filter(|builds| !builds.is_empty()).map(stable_hash),
        }
    }

    /// Within one build, code stays where it is.
    pub fn may_have_moved_to(&self, other: &Self) -> bool {
        self.build.is_none() || self.build != other.build
    }
}

fn telling(frames: &[Frame]) -> impl Iterator<Item = &Frame> {
    let all_runtime = frames.iter().all(Frame::is_system);
    frames.iter().filter(move |frame| all_runtime || !frame.is_system()).take(FRAMES)
}
