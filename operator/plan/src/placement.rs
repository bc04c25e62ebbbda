//! Which member of each shard should lead, so that no worker takes more votes with it than it must.

use std::collections::BTreeMap;

use crate::topology::Node;

/// A shard's leader, and the members that could lead in its place.
pub(crate) struct Seat<'a> {
    pub holder: Node<'a>,
    pub candidates: Vec<Node<'a>>,
}

/// A seat, by its index, and the candidate that should take it. `None` once the spread is as even as it can be.
///
/// Relieving a crowded worker may take a chain of switches, each making room for the next. This is the first of a
/// shortest chain, so following the advice again and again comes to an end.
pub(crate) fn better_switch<'a>(seats: &[Seat<'a>]) -> Option<(usize, Node<'a>)> {
    let worker = |node: Node<'a>| node.host.worker.as_deref();
    let mut crowds = BTreeMap::<Option<&str>, usize>::new();
    seats.iter().for_each(|seat| *crowds.entry(worker(seat.holder)).or_default() += 1);
    let crowd = |node| crowds.get(&worker(node)).copied().unwrap_or(0);
    let switches =
        || seats.iter().enumerate().flat_map(|(index, seat)| seat.candidates.iter().map(move |&to| (index, to)));

    // For each worker, the greatest crowd that a chain of the present length could relieve if it had room.
    let mut pressure = crowds.clone();
    loop {
        let behind = |index: usize| pressure[&worker(seats[index].holder)];
        if let Some(switch) = switches().find(|&(index, to)| crowd(to) + 1 < behind(index)) {
            return Some(switch);
        }
        let mut further = pressure.clone();
        for (index, to) in switches() {
            further.entry(worker(to)).and_modify(|pressure| *pressure = behind(index).max(*pressure));
        }
        if further == pressure {
            return None;
        }
        pressure = further;
    }
}
