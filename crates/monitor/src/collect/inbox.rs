//! Acts on each message of a process image.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Instant;

use heapwarden_protocol::{self as wire, Features, Gap, Message, Note, Role, ScanOutcome, Slot};
use heapwarden_report::units::counted;
use heapwarden_report::{Effect, Finding, Frame, GapRecord, Kind, LeakShare};

use super::findings::MAX_FINDINGS;
use super::image::{Answer, Counter, Image};
use super::results::{Results, feature_names};
use super::scan::Leak;
use super::stacks::Names;
use super::{errors, gaps};
use crate::hook::shown;
use crate::{GuardSites, Hook, procfs, shared};

/// What messages act on, besides their image.
pub struct Inbox {
    pub results: Results,
    pub names: Names,
    pub guard_sites: GuardSites,
    /// Lines for the user that cannot wait for the summary.
    pub alerts: Vec<String>,
    pub printed: Vec<(u32, String, Vec<Frame>)>,
}

impl Inbox {
    pub fn deliver(&mut self, message: Message, image: &mut Image, slot: &Slot) {
        let (pid, names) = (image.shown_pid(), &mut self.names);
        match message {
            Message::Started { .. } | Message::Exec { .. } | Message::ExecFailed => {
                self.results.lose(Gap::MessagesDamaged, 1)
            }
            Message::Module { id, bias, build_id, path } => {
                self.results.note_interpreter(&String::from_utf8_lossy(path), image.pid);
                image.modules.add(id, bias, build_id, path)
            }
            Message::Error { counter, error } => self.error(&error, counter, image),
            Message::Paused { thread, instruction, .. } => {
                self.alerts.push(pause_instructions(pid, thread, instruction));
            }
            Message::AskGuard { ticket, allocated } => {
                let wanted = self.guard_sites.include(&names.stack(&image.modules, allocated));
                answer(slot, ticket, wanted);
            }
            Message::AskStop { ticket } => image.stop_ticket = Some(ticket),
            Message::Note { note } => self.note(note, image),
            Message::ScanProgress { done, total } => image.progress = (done.min(total), total),
            Message::Leak { allocated, direct, indirect, dependent, pooled, estimate } => {
                image.scan.leak(
                    Leak { allocated, direct, indirect, dependent, pooled, estimate },
                    pid,
                    &image.modules,
                    names,
                );
            }
            Message::Kept { allocated, possible, reachable, pooled } => {
                image.scan.kept(allocated, [possible, reachable], pooled, pid, &image.modules, names);
            }
            Message::ScanRequested { quiet } => image.requested_scan = Some(quiet),
            Message::Allocated { total } => image.allocated = Some(LeakShare::new(total.blocks, total.bytes)),
            Message::Printed { text, at } => {
                self.printed.push((pid, String::from_utf8_lossy(text).into_owned(), names.stack(&image.modules, at)));
            }
            Message::Stale { group } => image.scan.stale(&group, pid, &image.modules, names),
            Message::Path { step } => image.scan.step(step, &image.modules, names),
            Message::Aging { statistics } => image.aging = Some(statistics),
            // The request is then sent again.
            Message::ScanEnded { outcome: ScanOutcome::Busy, .. } if image.requested_scan.is_none() => {
                (image.asked, image.was_busy_at) = (false, Some(std::time::Instant::now()))
            }
            Message::ScanEnded { outcome, live } => self.scan_ended(outcome, live, image),
            Message::ScriptFrame { id, line, function, file } => image.modules.add_script(id, line, function, file),
            Message::Account { index, serial, resource, parent, stack } => {
                image.sampler.ledger.declare(index, serial, resource, parent, stack)
            }
            Message::Reach { index, serial, lost, kept } => image.scan.reach(index, serial, lost, kept),
            Message::Exiting => image.exiting = true,
            Message::Statistic { name, value } => self.results.count(String::from_utf8_lossy(name).into_owned(), value),
        }
    }

    /// Adds the repeats since the last call, and tells whether there were any.
    pub fn count_repeats(&mut self, image: &mut Image, slot: &Slot) -> bool {
        let mut changed = false;
        for (&index, counter) in &mut image.counters {
            let now = slot.repeats[index as usize].load(Relaxed);
            if now > counter.seen {
                self.results.findings.repeat(counter.finding, now - counter.seen);
                (counter.seen, changed) = (now, true);
            }
        }
        changed
    }

    /// `--halt` and `--pause` stop only for an error that the user will be shown.
    pub fn answer_stop(&self, image: &mut Image, slot: &Slot, hooks: &mut [Box<dyn Hook>]) {
        if let Some(ticket) = image.stop_ticket.take() {
            let error = image.latest_error.and_then(|position| self.results.findings.iter().nth(position));
            answer(slot, ticket, error.is_some_and(|error| shown(error, hooks).is_some()));
        }
    }

    fn error(&mut self, error: &wire::Error, counter: u32, image: &mut Image) {
        image.latest_error = None;
        if error.fatal_signal != 0 {
            image.fate = Some(Gap::Crashed);
        }
        let (key, results) = (errors::key(error, &image.modules), &mut self.results);
        let (is_new, in_copy) = (results.findings.is_new(key), image.original().is_some());
        if in_copy && !is_new || is_new && errors::is_false_mismatch(error, &image.modules, &mut self.names) {
            return;
        }
        let count =
            if in_copy { u64::from(results.foreseen.insert(key)) } else { u64::from(!results.foreseen.remove(&key)) };
        let described = errors::describe(error, &image.modules, &mut self.names);
        let finding = results.findings.add(key, Finding { pid: Some(image.shown_pid()), count, ..described });
        image.latest_error = Some(finding);
        if !in_copy && (counter as usize) < wire::COUNTERS {
            image.counters.insert(counter, Counter { finding, seen: 0 });
        }
    }

    fn scan_ended(&mut self, outcome: ScanOutcome, live: wire::Amount, image: &mut Image) {
        let (mut groups, failure) = (std::mem::take(&mut image.scan), gaps::scan_failure(outcome));
        if failure.is_none() && image.original().is_none() {
            image.note_reach(&mut groups);
        }
        let scan = failure.map_or(Ok(groups), Err);
        if let Some(quiet) = image.requested_scan.take() {
            if let Some(gap) = failure {
                let what = "a search for leaks that it asked for failed, and counted none".to_owned();
                self.results.add_gap(GapRecord::from(gap).saying(what).in_process(&image.process()));
            }
            let groups = scan.into_iter().filter(|_| !quiet).flat_map(|scan| scan.groups.into_keyed());
            let room = MAX_FINDINGS.saturating_sub(image.requested_leaks.len());
            return image.requested_leaks.extend(groups.filter(|(_, group)| group.kind == Kind::Leak).take(room));
        }
        if scan.is_ok() {
            (image.live_bytes, image.live_blocks) = (Some(live.bytes), Some(live.blocks));
        }
        if let Role::Snapshot { pause_micros, .. } = image.role {
            image.answer = Some(Answer { at: Instant::now(), scan, pause_micros });
        } else if std::mem::take(&mut image.asked) && scan.is_err() || outcome == ScanOutcome::CannotFork {
            image.answer = Some(Answer { at: Instant::now(), scan, pause_micros: 0 });
        } else if image.own_allocator.is_none() && image.exit_scan != Some(Ok(())) {
            image.exit_scan = Some(scan.map(|scan| self.results.findings.absorb(scan.groups)));
        }
    }

    fn note(&mut self, note: Note, image: &mut Image) {
        let results = &mut self.results;
        let sampling = |why, blocks| {
            let what = format!("--guard all went over to sampling after {}: {why}", counted(blocks, "guarded block"));
            GapRecord::from(Gap::GuardAllSampled).saying(what)
        };
        let gap = match note {
            Note::OwnAllocator { address } => {
                image.own_allocator = Some(image.modules.path(address).unwrap_or_else(|| "an unknown module".into()));
                return;
            }
            Note::Halted => return image.fate = Some(Gap::Halted),
            Note::Gap { gap: gap @ Gap::RawFork } => return image.fate = Some(gap),
            Note::Detached => return (image.detached, image.exiting) = (true, true),
            Note::Used { features } => return results.features |= features,
            Note::UnmodelledCalls { count, number } => return results.add_unmodelled_calls(count, number),
            Note::Gap { gap } => gap.into(),
            Note::GuardBudgetSpent { blocks } => sampling("the budget was spent; raise --guard-budget", blocks),
            Note::GuardMappingsSpent { blocks } => sampling("the process was near vm.max_map_count", blocks),
            Note::Unavailable { features } if Features(features) == Features::PAGE_AGING => Gap::NoPageAging.into(),
            // The other features save time or memory, or add detail.
            Note::Unavailable { features } => {
                let names: Vec<_> = feature_names(features).collect();
                return results.note(format!("not available here: {}", names.join(", ")));
            }
        };
        // A loss is told as a number of processes.
        let is_loss = gap.effect == Effect::Lost;
        results.add_gap(if is_loss { GapRecord { count: Some(1), ..gap } } else { gap.in_process(&image.process()) });
    }
}

fn answer(slot: &Slot, ticket: u32, yes: bool) {
    slot.answer.store(ticket << 1 | u32::from(yes), Release);
    shared::wake(&slot.answer);
}

/// The process stops inside the runtime, so the command selects the program's own thread and frame.
fn pause_instructions(pid: u32, thread: u32, instruction: u64) -> String {
    let mut gdb = format!("gdb -p {pid}");
    if let Some(index @ 1..) = procfs::thread_index(pid, thread) {
        gdb += &format!(" -ex 'thread {}'", index + 1);
    }
    if instruction != 0 {
        gdb += &format!(" -ex 'frame function *{instruction:#x}'");
    }
    format!("process {pid} is paused\n  attach with:   {gdb}\n  continue with: kill -CONT {pid}")
}
