//! The model through its public interface.

mod mechanisms;
mod properties;
mod settings;
mod traces;
mod verdicts;
