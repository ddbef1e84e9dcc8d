//! What a watched process and the monitor agree on.
#![no_std]
