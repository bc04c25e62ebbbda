//! The slots as a picture, with a character for each 64 of them.

use std::io::IsTerminal;

use slotwise_plan::Pass;
use slotwise_resp::{Slot, SlotSet};

const CELL_SLOTS: usize = 64;
const ROW_SLOTS: usize = 64 * CELL_SLOTS;
const SYMBOLS: &[u8] = b"0123456789abcdefghijklmnopqrstuvwxyz";

pub fn draw(pass: &Pass) -> String {
    let shards: Vec<_> = pass.assessment.shards.iter().map(|shard| (shard.shard, &shard.slots)).collect();
    let in_colour = std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|it| it.is_empty());
    picture(&shards, &open_slots(pass), in_colour)
        + "       each character is a shard's 64 slots; > moving, ! not served\n"
}

pub fn open_slots(pass: &Pass) -> SlotSet {
    let nodes = pass.seen.members.iter().flat_map(|member| &member.node);
    nodes.fold(SlotSet::new(), |open, node| open.union(&node.view.open_slots()))
}

/// A cell shows the shard that has most of it, but one slot in trouble is enough to show that instead.
fn picture(shards: &[(u32, &SlotSet)], open: &SlotSet, in_colour: bool) -> String {
    let served = shards.iter().fold(SlotSet::new(), |served, (_, slots)| served.union(slots));
    let cell = |slots: &[Slot]| {
        let held = |set: &SlotSet| slots.iter().filter(|&&slot| set.contains(slot)).count();
        let (symbol, colour) = match shards.iter().max_by_key(|(_, slots)| held(slots)) {
            Some(_) if held(&served) == CELL_SLOTS && held(open) > 0 => (b'>', 7),
            Some(&(shard, _)) if held(&served) == CELL_SLOTS => {
                (SYMBOLS[shard as usize % SYMBOLS.len()], 32 + shard % 5)
            }
            _ => (b'!', 41),
        };
        let symbol = char::from(symbol);
        if in_colour { format!("\x1b[{colour}m{symbol}\x1b[0m") } else { symbol.into() }
    };
    let row = |slots: &[Slot]| {
        format!("{:>5}  {}\n", slots[0].number(), slots.chunks(CELL_SLOTS).map(cell).collect::<String>())
    };
    Slot::all().collect::<Vec<_>>().chunks(ROW_SLOTS).map(row).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_slot_in_trouble_shows() {
        let slots = |range: std::ops::Range<u16>| range.filter_map(Slot::new).collect::<SlotSet>();
        let text = picture(&[(0, &slots(0..100)), (11, &slots(100..16383))], &slots(200..201), false);
        let rows: Vec<&str> = text.lines().collect();
        assert!(
            rows[0].starts_with("    0  00b>bb") && rows[3].starts_with("12288  bb") && rows[3].ends_with("bb!"),
            "{text}"
        );
    }
}
