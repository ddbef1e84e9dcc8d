//! A stack for the context cache, whose words a test can change.

use heapwarden_arch::Call;
use heapwarden_stacks::{Contexts, Recorder};
use heapwarden_unwind::{Stack, Use};

/// A call, and the words above it.
pub struct MadeUpStack(pub [usize; 32]);

impl MadeUpStack {
    pub fn call(&self) -> &Call {
        // SAFETY: a call is two words.
        unsafe { &*self.0.as_ptr().cast() }
    }

    /// Adds the stack as if a walk had read these words.
    pub fn remember(&self, contexts: &Contexts, class: usize, read: impl IntoIterator<Item = usize>, site: u32) {
        let words = self.0.as_ptr_range();
        // SAFETY: the words stand in for the thread's stack, and outlive the recorder.
        let mut walk = unsafe { Recorder::new(self.call(), &(words.start as usize..words.end as usize)) };
        read.into_iter().for_each(|index| _ = walk.read(words.start as usize + 8 * index, Use::ReturnAddress));
        contexts.insert(self.call(), class, &walk, site, 0);
    }

    pub fn site(&self, contexts: &Contexts, class: usize) -> Option<u32> {
        contexts.find(self.call(), class).map(|context| context.site.get())
    }
}
