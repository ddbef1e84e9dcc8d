//! Lets a test switch threads at each use of a [cell](crate::cell) or a lock. Without the feature it is nothing.

#[derive(Clone, Copy)]
pub enum Point {
    Step,
    /// The thread cannot go on until another has.
    Waiting,
}

#[cfg(feature = "interleaving")]
static HOOK: core::sync::atomic::AtomicPtr<()> = core::sync::atomic::AtomicPtr::new(core::ptr::null_mut());

/// The hook says whether it controls the calling thread.
#[cfg(feature = "interleaving")]
pub fn set_hook(hook: fn(Point) -> bool) {
    HOOK.store(hook as *mut (), core::sync::atomic::Ordering::SeqCst);
}

/// True if a test has just had the chance to run another thread.
#[inline(always)]
#[cfg_attr(not(feature = "interleaving"), expect(unused_variables))]
pub(crate) fn reach(point: Point) -> bool {
    #[cfg(feature = "interleaving")]
    // SAFETY: the pointer is null or came from a function of this type.
    if let Some(hook) = unsafe {
        core::mem::transmute::<*mut (), Option<fn(Point) -> bool>>(HOOK.load(core::sync::atomic::Ordering::Relaxed))
    } {
        return hook(point);
    }
    false
}
