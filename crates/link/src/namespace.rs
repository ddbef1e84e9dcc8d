//! The process's PID namespace, without asking /proc again after each fork and before each exec.

use heapwarden_sys::cell::{U32, U64};
use heapwarden_sys::{process, tasks};

/// The namespace of the process with these ids.
pub struct KnownNamespace {
    inode: U64,
    pid: U32,
    parent: U32,
}

impl KnownNamespace {
    pub const fn new() -> Self {
        Self { inode: U64::new(0), pid: U32::new(0), parent: U32::new(0) }
    }

    pub fn remember(&self, inode: u64, pid: u32, parent: u32) {
        self.inode.set(inode);
        self.pid.set(pid);
        self.parent.set(parent);
    }

    pub fn is(&self, inode: u64) -> bool {
        self.inode.get() == inode
    }

    /// That of the calling process. Only the `monitors` is taken on trust: in another, /proc may come and go, and all
    /// the images of a process must give one answer.
    pub fn current(&self, monitors: u64) -> u64 {
        if self.is(monitors) && self.covers(process::id(), process::parent_id()) {
            monitors
        } else {
            tasks::pid_namespace()
        }
    }

    /// A child in another namespace sees no parent, or that namespace's first process.
    fn covers(&self, pid: u32, parent: u32) -> bool {
        parent > 1 && (parent == self.pid.get() || (pid, parent) == (self.pid.get(), self.parent.get()))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_process_and_children_that_see_it_share_its_namespace() {
        let known = super::KnownNamespace::new();
        known.remember(7, 20, 10);
        assert!(known.covers(20, 10) && known.covers(21, 20));
        assert!(!known.covers(1, 0) && !known.covers(20, 0) && !known.covers(22, 21));
        known.remember(7, 1, 0);
        assert!(!known.covers(1, 0) && !known.covers(2, 1));
    }
}
