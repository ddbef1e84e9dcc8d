//! Two hardware-assisted heap monitors, as their papers built them: HeapMon (Shetty et al., 2004) and Pesticide
//! (Wang et al., 2006). The monitors' software really checks; the hardware around it and the time are modelled.
//!
//! Choose configurations with [`plan`], feed a [`Session`] one [`Event`] at a time, and read its [`Outcome`].

#![forbid(unsafe_code)]

mod address_map;
mod cache;
mod call_stacks;
mod designs;
mod diagnosis;
mod event;
mod heapmon;
mod ledger;
mod monitor;
mod pesticide;
mod processor;
mod queue;
mod run;
mod session;
mod settings;
mod statistics;
pub mod stored;

pub use diagnosis::{Bug, BugKind};
pub use event::{Access, AccessKind, Block, Event, Site};
pub use run::{Run, table};
pub use session::{Outcome, Session, Window};
pub use settings::{Configuration, Design, SettingError, describe_keys, parse_count, plan};
pub use statistics::{Statistic, Unit};
