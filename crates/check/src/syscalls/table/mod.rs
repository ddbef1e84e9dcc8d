//! What each system call does to memory. A null pointer is always allowed.

mod channels;
mod commands;
mod files;
mod language;
mod numbers;
mod processes;

pub use language::{Model, Operand};

pub fn model(number: libc::c_long) -> Option<Model> {
    files::model(number).or_else(|| channels::model(number)).or_else(|| processes::model(number))
}

#[cfg(test)]
mod tests {
    /// Numbers that the kernel has withdrawn or never used, and one that only its own probes make.
    const UNUSED: [libc::c_long; 15] = [156, 174, 177, 178, 180, 181, 182, 183, 184, 185, 212, 214, 215, 236, 335];

    #[test]
    fn every_call_of_linux_6_18_has_a_model() {
        let numbers = (0..=335).chain(424..=469);
        assert!(numbers.filter(|&number| super::model(number).is_none()).eq(UNUSED));
    }
}
