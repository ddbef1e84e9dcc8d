//! The end of a container's or a service's main process may get the monitor killed, so that process waits for the
//! report.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Instant;

use heapwarden_protocol::Slot;
use heapwarden_report::Report;

use super::{LONGEST_SAVE_INTERVAL, Watcher};
use crate::collect::{Census, Image};
use crate::shared;

const OTHERS_REMAIN: &str =
    "saved while some processes still ran; if they have ended, the monitor was killed with them and the rest is lost";

impl Watcher {
    pub(super) fn release_main_processes(&mut self) {
        let slots = self.shared.segment.slots;
        let waiting: Vec<(usize, &Image)> = self
            .collector
            .images()
            .filter(|&(index, _)| slots[index].reported.load(Acquire) == Slot::REPORT_WANTED)
            .collect();
        // A snapshot copy is an orphan, as a daemon is. Neither it nor a nested container takes us along.
        let is_main = |image: &&Image| image.original().is_none() && image.who.namespace == 0;
        let mains: Vec<u32> = waiting.iter().map(|&(_, image)| image).filter(is_main).map(Image::shown_pid).collect();
        let waiting: Vec<usize> = waiting.into_iter().map(|(index, _)| index).collect();
        if !mains.is_empty() {
            self.report_for(&mains);
        }
        // A slot that was freed meanwhile is left alone.
        for word in waiting.into_iter().map(|index| &slots[index].reported) {
            let _ = word.compare_exchange(Slot::REPORT_WANTED, Slot::REPORTED, Release, Acquire);
            shared::wake(word);
        }
    }

    /// Whether saving would change nothing. Being killed in the middle of it would leave a temporary file.
    pub(super) fn is_on_disk(&mut self, report: &Report) -> bool {
        self.parting_report.take().is_some_and(|saved| Report { ended: report.ended, ..saved } == *report)
    }

    fn report_for(&mut self, mains: &[u32]) {
        // Their last words may have come since the latest reading.
        self.read(Census::Take);
        let copies = self.collector.images().filter(|(_, image)| image.original().is_some()).count();
        let others_remain = !mains.contains(&1) && self.shared.others_attached() as usize > mains.len() + copies;
        let mut report = self.report(others_remain);
        report.notes.extend(others_remain.then(|| OTHERS_REMAIN.to_owned()));
        self.conclude(&report);
        if !others_remain && !self.save_failed {
            self.saved_revision = self.collector.revision;
            self.next_save = Instant::now() + LONGEST_SAVE_INTERVAL;
            self.parting_report = Some(report);
        }
    }
}
