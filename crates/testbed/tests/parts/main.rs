//! Each part of the runtime, made without a watched process.

mod aging;
mod errors;
mod growth;
mod guards;
mod link;
mod pools;
mod scan;
mod stacks;
mod threads;
