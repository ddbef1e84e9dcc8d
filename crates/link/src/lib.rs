//! What a watched process tells its monitor, gaps in coverage included, through the memory that they share.
#![cfg_attr(not(test), no_std)]

mod admission;
mod exec_notice;
mod holders;
mod link;
mod namespace;
mod session;

pub use exec_notice::ExecNotice;
pub use holders::Holders;
pub use link::Link;
