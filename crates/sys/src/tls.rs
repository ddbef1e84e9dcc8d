//! What each of our thread-local words holds.

use heapwarden_arch::tls::Word;
pub use heapwarden_arch::tls::thread_pointer;

/// The thread's allocator state while no call is using it.
pub const IDLE_STATE: Word<0> = Word::AT;
/// The same state, in use or not.
pub const OWN_STATE: Word<1> = Word::AT;
pub const LOCKS_HELD: Word<2> = Word::AT;
pub const DEFERRED_SIGNALS: Word<3> = Word::AT;
/// Whether the program believes that it has blocked SIGSEGV.
pub const SEGV_BLOCKED: Word<4> = Word::AT;
/// Where `exit` was called, once it has been.
pub const EXIT_FRAME: Word<5> = Word::AT;
/// How many forks are under way without our preparations, from signal handlers that interrupted a holder of our locks.
pub const UNPREPARED_FORKS: Word<6> = Word::AT;
