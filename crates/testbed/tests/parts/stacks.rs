use std::ffi::c_void;

use heapwarden_arch::Call;
use heapwarden_protocol::Frame;
use heapwarden_stacks::Frames;
use heapwarden_testbed::{Bed, MadeUpStack};

#[test]
fn a_cached_stack_depends_on_the_words_that_its_walk_read_and_on_no_other() {
    let (thread, mut stack) = (Bed::default().thread(), MadeUpStack([7; 32]));
    // More words than one entry holds.
    stack.remember(&thread.contexts, 0, 2..20, 1);
    stack.0[25] = 8;
    assert_eq!([0, 1].map(|class| stack.site(&thread.contexts, class)), [Some(1), None]);
    stack.0[19] = 8;
    assert_eq!(stack.site(&thread.contexts, 0), None);
    stack.remember(&thread.contexts, 0, 2..21, 2);
    assert_eq!(stack.site(&thread.contexts, 0), Some(2));
}

#[test]
fn a_sweep_reclaims_only_the_sites_that_nothing_names() {
    let bed = Bed::default();
    let tagged = bed.allocate(&bed.thread(), 1, 24).tag.site();
    let (kept, unused) = (bed.sites.keep(bed.sites.intern(&[2])), bed.sites.intern(&[3]));
    let mut reclaimed = Vec::new();
    bed.sites.sweep(|site| reclaimed.push(site));
    assert_eq!(reclaimed, [], "a thread may be about to put it in a tag");
    bed.sites.sweep(|site| reclaimed.push(site));
    assert_eq!(reclaimed, [unused]);
    assert_eq!([&[1][..], &[2], &[4, 5]].map(|stack| bed.sites.intern(stack)), [tagged, kept, unused]);
    assert_eq!(bed.sites.frames(unused), [4, 5]);
}

#[test]
fn a_walk_leaves_out_our_own_frames_and_goes_on_through_libc() {
    thread_local!(static BED: Bed = Bed::default());
    heapwarden_arch::entry! { compare(2) => walk_from; }
    extern "C" fn walk_from(_: usize, _: usize, call: &Call) -> i32 {
        WALKED.set(BED.with(|bed| bed.walker.frames(call.caller())));
        0
    }
    thread_local!(static WALKED: std::cell::Cell<Frames> = const { std::cell::Cell::new(Frames::NONE) });
    // SAFETY: the array has two elements of one byte, and the stub takes any two pointers.
    unsafe {
        type Compare = unsafe extern "C" fn(*const c_void, *const c_void) -> i32;
        libc::qsort([0u8; 2].as_mut_ptr().cast(), 2, 1, Some(std::mem::transmute::<*const (), Compare>(compare as _)));
    }
    // Here the test program is the runtime's library. What is left is qsort, and where the thread began.
    let frames = WALKED.replace(Frames::NONE);
    let in_libc = |&frame: &u64| BED.with(|bed| bed.modules.is_in_glibc(Frame(frame)));
    assert!(frames.as_stack().len() >= 3 && frames.as_stack().iter().all(in_libc), "{:x?}", frames.as_stack());
}
