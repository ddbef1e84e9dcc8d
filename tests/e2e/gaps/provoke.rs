//! A way to bring about each gap.

use std::fs;
use std::sync::atomic::Ordering::Relaxed;

use heapwarden_protocol::{Amount, Features, Gap, Message, Note, Preload, ScanOutcome};

use super::stand_in;
use crate::harness::{Outcome, Program, Session, have, have_root, skip};

/// In `script`, `$P` runs a case of gaps.cpp, and `watch MODE FLAGS PROGRAM` leaves `report.json` and a status of 0 or 7.
pub fn shell(script: &str) -> Outcome {
    let functions = r#"watch() { heapwarden "$1" --error-exitcode 7 --json report.json "${@:2}"; }
        outlive() { # The report as it is while a process lives on.
            mkfifo go
            heapwarden "$@" --error-exitcode 7 --json early.json -- sh -c 'read line <go &' 2>&1 >/dev/null </dev/null |
                grep -m1 'next:' >&2
            status=${PIPESTATUS[0]}; cp early.json report.json; echo >go; return $status
        }
        attached() { # The final report of a shell that runs $1 once it has been attached to.
            coproc dash -c "echo; read line; $1"
            read -r _ <&"${COPROC[0]}"; heapwarden attach -q $COPROC_PID --json report.json; echo >&"${COPROC[1]}"; wait
            until heapwarden report report.json 2>&1 | tail -1 | grep -v 'next: heapwarden leaks' | grep attached-late >&2; do sleep 0.02; done
        }
        ask() { # A snapshot of the case $1, after the signal $2.
            coproc heapwarden run -q -- sh -c '"$P" "$0" 0; true' "$1" 2>/dev/null
            read -r _ pid <&"${COPROC[0]}"; kill "-$2" "$pid"
            heapwarden leaks "$pid" --json report.json >&2
            kill -KILL "$pid"; wait
            heapwarden report --error-exitcode 7 report.json >/dev/null
        }"#;
    Session::shell(&format!("{functions}\n{script}")).env("P", Program::build("programs/gaps.cpp").path).output()
}

/// The kernel need not be able to run the program, whose ELF header names another class or machine.
fn exec_with_header_byte(offset: usize, value: u8) -> Outcome {
    let (mut bytes, file) = (fs::read("/bin/true").unwrap(), tempfile::NamedTempFile::new().unwrap());
    bytes[offset] = value;
    fs::write(&file, bytes).unwrap();
    let (path, preload) = (file.path().to_str().unwrap().as_bytes(), Preload::Withheld);
    let exec = Message::Exec { pid: 1 << 29, pid_namespace: 0, sequence: 1, path, preload };
    stand_in::session(|process| _ = process.say(exec))
}

/// None if it cannot be done here, which has then been announced.
pub fn provoke(gap: Gap) -> Option<Outcome> {
    let script = |script: &str| Some(shell(script));
    let as_root = |text: &str| have_root().then(|| shell(text));
    let checked = |text: &str| {
        if !cfg!(feature = "check") {
            skip("this build has no `check`");
        }
        cfg!(feature = "check").then(|| shell(text))
    };
    let built = |source, flags, case| {
        Some(Session::new("run --error-exitcode 7").case(&Program::build_with(source, flags), case).output())
    };
    let acted = |act: &dyn Fn(&stand_in::StandIn)| Some(stand_in::session(|process| act(process.start())));
    let noted = |note| acted(&|process| process.say(Message::Note { note }).scanned(ScanOutcome::Complete));
    match gap {
        Gap::StaticProgram => built("programs/sessions.c", "-static", "nothing"),
        Gap::Setuid => as_root("cp /bin/true s; chown 65534 s; chmod u+s s; watch run ./s"),
        Gap::Setgid => as_root("cp /bin/true s; chgrp 65534 s; chmod g+s s; watch run ./s"),
        Gap::ThirtyTwoBit => Some(exec_with_header_byte(4, 1)),
        Gap::UnsupportedLibc => {
            have("musl-gcc").then(|| shell("echo 'int main(void) {}' | musl-gcc -xc - -o musl; watch run ./musl"))
        }
        Gap::ForeignMachine => Some(exec_with_header_byte(18, 183)),
        Gap::OwnAllocator => built("programs/own_allocator.c", "", ""),
        Gap::EnvironmentCleared => script("watch run sh -c 'env -i /bin/true; true'"),
        Gap::LibraryUnreadable => as_root("mkdir -m 700 ours; watch run --library-dir ours sh -c 'chroot --userspec 65534:65534 / /bin/true; true'"),
        Gap::NotAttached => script("attached '/bin/true; exit'"),
        Gap::Emulated => have("qemu-x86_64").then(|| shell("watch run qemu-x86_64 /bin/true")),
        Gap::NeverAnnounced => script("watch run sh -c 'HEAPWARDEN_SESSION=none /bin/true; true'"),
        Gap::ChildSkipped => checked("watch check --skip-children '*/true' sh -c '/bin/true; true'"),

        Gap::Crashed => script("watch run $P crash 0"),
        Gap::Halted => script("watch run --halt $P one_error 0"),
        Gap::Killed => script(r#"watch run sh -c "sh -c 'kill -9 \$\$'; true""#),
        Gap::RawFork => script("watch run $P a_raw_fork 0"),
        Gap::StillRunning => script("outlive run"),
        Gap::NoAnswer => script("ask waits STOP"),
        Gap::ScanWithoutProc => script("watch run $P no_descriptors 0"),
        Gap::ScanSandboxed => built("programs/hostile.cpp", "-O2", "a_sandbox_kills_for_unusual_calls"),
        Gap::ScanThreadDidNotStop => script("watch run $P a_deaf_thread 0"),
        Gap::ScanOutOfMemory => acted(&|process| process.scanned(ScanOutcome::OutOfMemory)),
        Gap::ScanCannotFork => as_root("ask waits_with_no_right_to_fork 0"),
        Gap::ScanCutShort => acted(&|process| _ = process.say(Message::Exiting)),

        Gap::TooManyProcesses => script("ulimit -v 400000; watch run $P children_at_once 150"),
        Gap::ForkedInHandler => acted(&|process| process.slot.abandoned.store(1, Relaxed)),
        Gap::MessagesDropped => script("watch run --frames 16 $P errors_while_the_monitor_is_stopped 0"),
        Gap::MessagesDamaged => acted(&|process| _ = process.start()),
        Gap::TooManyErrors => script("watch run --frames 16 $P many_errors 0"),
        Gap::UnreadableReport => script(
            "heapwarden run -q --json a.json true; echo '{' >b.json; merge='heapwarden report --keep-going a.json b.json'
             $merge --format json >report.json; $merge --error-exitcode 7 >&2",
        ),
        Gap::NotTranslated => checked("ulimit -v 4000000; watch check $P nothing 0"),
        Gap::LostTrack => checked("watch check $P sets_gs 0"),
        Gap::NotModelled => checked("ulimit -v 4000000; watch model --design pesticide $P nothing 0"),
        Gap::ModelStillRunning => checked("outlive model --design pesticide"),
        Gap::ModelWindow => checked("watch model --skip 1G true"),

        Gap::GuardAllSampled => script("watch run --guard all --guard-budget 1M $P keeps_blocks 1000"),
        Gap::GuardsRanOut => script("watch run --guard-rate 10 --guard-budget 1M $P keeps_blocks 10000"),
        Gap::AsynchronousIo => checked("watch check $P sets_up_io_uring 0").filter(|outcome| !outcome.could_not_run()),
        Gap::TranslateOnly => checked("watch check --translate-only true"),
        Gap::PrivateHeap => built("programs/built_in.cpp", crate::built_in::JEMALLOC, "an_arena_of_its_own"),

        Gap::AttachedLate => script("attached exit"),
        Gap::GuardsOff => script("watch run --guard off true"),
        Gap::StaleOff => script("watch run --stale-after 0 true"),
        Gap::UninitOff => checked("watch check --uninit off true"),
        Gap::NoPageAging => noted(Note::Unavailable { features: Features::PAGE_AGING.0 }),
        Gap::HiddenBlocks => script("cp /bin/true node; watch run ./node"),
        Gap::OwnOperators => built("programs/gaps.cpp", "-DOWN_OPERATORS -rdynamic", "nothing"),
        Gap::UnmodelledCalls => checked("watch check $P an_unknown_call 0"),
        Gap::IgnoredRequests => checked("watch check $P an_unknown_client_request 0"),
        Gap::TooManyFindings => acted(&|process| {
            let (direct, indirect) = (Amount { blocks: 1, bytes: 1 }, Amount { blocks: 0, bytes: 0 });
            for frame in 1..=10_001 {
                process.say(Message::Leak { allocated: &[frame], direct, indirect, dependent: 0, pooled: false, estimate: None });
            }
            process.scanned(ScanOutcome::Complete);
        }),

        // Only the way from the monitor's list to the outputs is tested for these.
        Gap::FileCapabilities
        | Gap::MonitorFailed
        | Gap::TooManySites => noted(Note::Gap { gap }),
    }
}
