//! Joins the causes of different lines that are one in truth.

use heapwarden_report::Frame;

use super::site::{Cause, Place, Site, place};
use crate::strands::Rise;

/// Two sites that gain blocks at rates within this ratio are taken to gain them together.
const SAME_RATE: f64 = 1.2;
/// The same where one site has all that a line recycles: a dict, its keys, and a list or two.
const SAME_RATE_RECYCLED: f64 = 6.0;
/// The same for an event loop, which has few samples to count from.
const SAME_RATE_AS_LOOP: f64 = 1.5;
/// A line with this many of a library's frames between it and the user's next is taken to run an event loop.
const LOOP_FRAMES: usize = 3;
/// Parts of the names under which libraries start a task.
const STARTS_A_TASK: [&str; 2] = ["create_task", "spawn"];

/// `causes` all grow, the fastest first. `own` has the indices of the user's frames in each site.
pub fn join(sites: &[Site], own: &[Vec<usize>], causes: Vec<Cause>) -> impl Iterator<Item = Cause> + use<> {
    let mut growing = Growing { sites, own, causes };
    growing.return_recycled();
    growing.join_callers();
    growing.join_tasks();
    growing.causes.into_iter().filter(|cause| !cause.members.is_empty())
}

/// A cause that has joined another is left without members.
struct Growing<'a> {
    sites: &'a [Site<'a>],
    own: &'a [Vec<usize>],
    causes: Vec<Cause>,
}

impl<'a> Growing<'a> {
    /// A function that ends by storing a recycled object leaves its caller to allocate next, and so to take the blame.
    fn return_recycled(&mut self) {
        for caller in self.indices() {
            let Some((function, line)) = self.place(caller) else { continue };
            let is_callee = |&callee: &usize| {
                self.place(callee).is_some_and(|own| own.0 != function)
                    && self.passes(callee, |place| place.0 == function && place.1 != line)
                    && self.are_in_step(callee, caller, SAME_RATE_RECYCLED)
            };
            let recycled = self.rising(caller).filter(|&(site, _)| self.sites[site].is_recycled);
            let is_recycled = recycled.map(|(_, rise)| rise.speed()).sum::<f64>() > 0.75 * self.speed(caller);
            if let Some(callee) = self.indices().filter(|_| is_recycled).find(is_callee) {
                self.join_unshown(caller, callee);
            }
        }
    }

    /// A callee joins the line that calls it, and another line of that function if they grow in step.
    fn join_callers(&mut self) {
        for inner in self.indices().rev() {
            let is_called_by = |outer| self.place(outer).is_some_and(|line| self.passes(inner, |it| it == line));
            let is_beside = |outer| {
                self.place(outer).is_some_and(|(function, _)| self.passes(inner, |it| it.0 == function))
                    && self.are_in_step(inner, outer, SAME_RATE)
            };
            let others = || self.indices().filter(|&outer| outer != inner && self.is_sure(outer));
            let caller = others().find(|&outer| is_called_by(outer));
            let Some(outer) = caller.or_else(|| others().find(|&outer| is_beside(outer))) else { continue };
            // In a script even a loop's counter is an object, which what is stored may keep alive.
            let is_minor = self.frame(outer).is_some_and(|it| it.script) && self.speed(outer) < self.speed(inner) / 2.0;
            if is_minor && caller.is_none() { self.join_unshown(outer, inner) } else { self.join(inner, outer) }
        }
    }

    /// The line that runs an event loop calls everything, so it names nothing. What the loop allocates for each task, and
    /// what the task does, go to the line that starts them.
    fn join_tasks(&mut self) {
        for runner in self.indices() {
            let Some(line) = self.place(runner) else { continue };
            let tasks = Vec::from_iter(self.indices().filter(|&task| {
                task != runner && self.is_run_by(task, line) && self.are_in_step(task, runner, SAME_RATE_AS_LOOP)
            }));
            let rank = |&&task: &&usize| (self.is_sure(task), self.starts_a_task(task), self.speed(task) as u64);
            let Some(&first) = tasks.iter().max_by_key(rank) else { continue };
            let others = tasks.into_iter().filter(|&task| task != first).chain([runner]);
            others.for_each(|other| self.join_unshown(other, first));
        }
    }

    fn indices(&self) -> std::ops::Range<usize> {
        0..self.causes.len()
    }

    fn rising(&self, cause: usize) -> impl Iterator<Item = (usize, Rise)> {
        self.causes[cause].members.iter().filter_map(|&site| Some((site, self.sites[site].rise?)))
    }

    fn frame(&self, cause: usize) -> Option<&'a Frame> {
        let Cause { members, named_after: (site, frame), .. } = &self.causes[cause];
        self.sites[*site].stack.get(*frame).filter(|_| !members.is_empty())
    }

    fn place(&self, cause: usize) -> Option<Place<'a>> {
        self.frame(cause).map(place)
    }

    fn speed(&self, cause: usize) -> f64 {
        self.rising(cause).map(|(_, rise)| rise.speed()).sum()
    }

    fn is_sure(&self, cause: usize) -> bool {
        self.rising(cause).any(|(_, rise)| !rise.is_faint)
    }

    fn are_in_step(&self, one: usize, other: usize, ratio: f64) -> bool {
        let rates = |cause| self.rising(cause).map(|(_, rise)| rise.count_per_second);
        rates(one).any(|a| rates(other).any(|b| a.max(b) <= ratio * a.min(b)))
    }

    fn starts_a_task(&self, cause: usize) -> bool {
        let callees = |(site, _): (usize, Rise)| &self.sites[site].stack[..*self.own[site].first().unwrap_or(&0)];
        let mut names = self.rising(cause).flat_map(callees).filter_map(|frame| frame.function.as_ref());
        names.any(|name| STARTS_A_TASK.iter().any(|part| name.contains(part)))
    }

    /// Whether each of its sites that grow has such a place among its callers, short of any event loop.
    fn passes(&self, cause: usize, is_wanted: impl Fn(Place) -> bool) -> bool {
        let has_it =
            |(site, _)| self.callers(cause, site)[0].iter().any(|&at| is_wanted(place(&self.sites[site].stack[at])));
        !self.causes[cause].members.is_empty() && self.rising(cause).all(has_it)
    }

    /// One site is enough, since a short stack does not reach beyond a loop.
    fn is_run_by(&self, cause: usize, line: Place) -> bool {
        let has_it =
            |(site, _)| self.callers(cause, site)[1].iter().any(|&at| place(&self.sites[site].stack[at]) == line);
        self.rising(cause).any(has_it)
    }

    /// The indices of a site's own frames: those inside the innermost event loop, and the rest.
    fn callers(&self, cause: usize, site: usize) -> [&[usize]; 2] {
        let (stack, own) = (self.sites[site].stack, &self.own[site]);
        // A library may call an allocator of the user's, below the line that the cause is named after.
        let named = own.iter().position(|&index| Some(place(&stack[index])) == self.place(cause)).unwrap_or(0);
        let is_loop = |call: &[usize]| {
            let is_library = |frame: &&Frame| frame.script == stack[call[1]].script && !frame.is_runtime();
            stack[call[0] + 1..call[1]].iter().filter(is_library).count() >= LOOP_FRAMES
        };
        own.split_at(own[named..].windows(2).position(is_loop).map_or(own.len(), |at| named + at + 1)).into()
    }

    fn join(&mut self, from: usize, to: usize) {
        let members = std::mem::take(&mut self.causes[from].members);
        let (shown, to) = (self.causes[from].shown, &mut self.causes[to]);
        to.shown = to.shown.min(shown.saturating_add(to.members.len()));
        to.members.extend(members);
    }

    fn join_unshown(&mut self, from: usize, to: usize) {
        self.causes[from].shown = 0;
        self.join(from, to);
    }
}
