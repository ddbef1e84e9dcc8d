//! Keeps this library out of programs that are linked to musl, whose loader would end them for want of glibc's symbols.
//!
//! That loader takes a library that defines both of these names for a second C library, and drops it without a word.
//! The executable's build script marks them so that glibc's loader passes over them, which musl's does not.

#[unsafe(no_mangle)]
static __libc_start_main: u8 = 0;
#[unsafe(no_mangle)]
static stdin: u8 = 0;
