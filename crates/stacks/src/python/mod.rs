//! Puts the lines of a Python program in their places among the interpreter's native frames.

mod layout;
mod lines;
mod objects;

use core::ffi::CStr;
use core::mem::transmute;

use heapwarden_host::{self as host, Host, Object};
use heapwarden_protocol::{Frame, MAX_FRAMES, Stack};
use heapwarden_sys::cell::{U8, U16, Usize};

use crate::frames::Frames;
use crate::modules::Modules;
use layout::Layout;
use objects::Objects;

/// The evaluator comes first.
const NAMES: [&CStr; 4] =
    [c"_PyEval_EvalFrameDefault", c"Py_IsInitialized", c"PyGILState_GetThisThreadState", c"PyCode_Type"];

pub struct Python {
    host: &'static Host,
    modules: &'static Modules,
    /// Zero until an interpreter has been found, and set last.
    minor: U8,
    module: U16,
    addresses: [Usize; NAMES.len()],
    evaluator_end: Usize,
}

impl Python {
    pub const fn new(host: &'static Host, modules: &'static Modules) -> Self {
        let addresses = [const { Usize::new(0) }; NAMES.len()];
        Self { host, modules, minor: U8::new(0), module: U16::new(0), addresses, evaluator_end: Usize::new(0) }
    }

    #[inline]
    pub fn is_present(&self) -> bool {
        self.minor.get() != 0
    }

    /// Takes an object for the interpreter, if it is one whose frames we can read.
    pub fn adopt(&self, object: &Object) -> Option<()> {
        let evaluator = object.extent_of(NAMES[0])?;
        let layout = Layout::of_interpreter(object)?;
        for (name, address) in NAMES.iter().zip(&self.addresses) {
            address.set(host::first_definition(name).filter(|_| *name == NAMES[3]).or_else(|| object.symbol(name))?);
        }
        self.evaluator_end.set(evaluator.end);
        self.module.set(self.modules.frame_at(evaluator.start).module());
        self.minor.set(layout.minor);
        Some(())
    }

    /// Whether a stack goes through code that is neither the interpreter's nor the C library's.
    pub fn is_in_extension(&self, stack: Stack) -> bool {
        stack.iter().any(|&frame| Frame(frame).module() != self.module.get() && !self.modules.is_in_glibc(Frame(frame)))
    }

    pub fn is_evaluator(&self, frame: u64) -> bool {
        (self.addresses[0].get()..self.evaluator_end.get()).contains(&(Frame(frame).address() as usize))
    }

    /// This thread's innermost frame, and what to read it with.
    fn begin(&self) -> Option<(Objects, usize)> {
        let layout = Layout::of_version(self.minor.get())?;
        let [evaluator, is_initialised, thread_state, code_type] = self.addresses.each_ref().map(Usize::get);
        let is_still_loaded = self.modules.id_of(&self.host.find(evaluator)?) == self.module.get();
        // SAFETY: the types are those of the two functions, which only read a variable and a thread-specific value.
        let thread_state = unsafe {
            (is_still_loaded && transmute::<usize, extern "C" fn() -> i32>(is_initialised)() != 0).then_some(())?;
            transmute::<usize, extern "C" fn() -> usize>(thread_state)()
        };
        let mut objects = Objects::new(layout, code_type);
        objects.innermost_frame(thread_state).map(|frame| (objects, frame))
    }

    /// This thread's native stack with up to `most_lines` of the script's frames. Past the first `kept` native frames
    /// and the first line, the interpreter's own frames are left out.
    pub fn weave(&self, native: Stack, kept: usize, most_lines: usize) -> Frames {
        let (mut woven, mut script) = (Frames::NONE, self.begin());
        let (most_lines, mut lines) = (most_lines.min(MAX_FRAMES - native.len()), 0);
        // Adds the lines that one call of the evaluator runs. Returns whether there have been any, and may be more.
        let mut add_lines = |woven: &mut Frames| {
            for _ in 0..MAX_FRAMES {
                let Some((objects, frame)) = script.as_mut().filter(|_| lines < most_lines) else { break };
                let Some(activation) = objects.activation(*frame, self.modules) else { break };
                *frame = activation.previous;
                activation.line.inspect(|line| woven.push(line.0));
                lines += usize::from(activation.line.is_some());
                if activation.is_last {
                    return (lines > 0, true);
                }
            }
            (lines > 0, false)
        };
        let mut has_lines = false;
        for (depth, &frame) in native.iter().enumerate() {
            if self.is_evaluator(frame) {
                has_lines = add_lines(&mut woven).0;
            }
            if depth < kept || !has_lines || Frame(frame).module() != self.module.get() {
                woven.push(frame);
            }
        }
        (0..MAX_FRAMES).all(|_| add_lines(&mut woven).1);
        woven
    }
}
