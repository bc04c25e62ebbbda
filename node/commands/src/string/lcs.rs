//! LCS: the longest subsequence that two strings share.

use slotwise_resp::Reply;

use crate::{Call, Error, Outcome};

/// A stretch of the subsequence that is contiguous in both strings.
struct Run {
    in_first: usize,
    in_second: usize,
    len: usize,
}

pub fn lcs(call: &mut Call) -> Outcome {
    let keys = [call.arg(1), call.arg(2)];
    if keys.map(|key| call.db.string(key).is_err()).contains(&true) {
        return Err(Error::fixed("ERR The specified keys must contain string values"));
    }
    let (mut wants_len, mut wants_runs, mut with_run_len, mut min_run_len) = (false, false, false, 0);
    let mut options = call.options(3);
    while let Some(word) = options.keyword() {
        match word.as_bytes() {
            b"LEN" => wants_len = true,
            b"IDX" => wants_runs = true,
            b"WITHMATCHLEN" => with_run_len = true,
            b"MINMATCHLEN" => min_run_len = usize::try_from(options.integer()?).unwrap_or(0),
            _ => return Err(Error::SYNTAX),
        }
    }
    if wants_len && wants_runs {
        return Err(Error::fixed("ERR If you want both the length and indexes, please just use IDX."));
    }
    let [first, second] = keys.map(|key| call.db.peek(key).and_then(|item| item.value().as_string().ok()));
    let (first, second) = (first.unwrap_or_default(), second.unwrap_or_default());
    // Redis's limit, for a table of four bytes a cell. Ours is smaller, but the limit also bounds the time.
    if (first.len() + 1).saturating_mul(second.len() + 1) > call.config.proto_max_bulk_len / 4 {
        return Err(Error::fixed("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"));
    }

    let mut runs = common_runs(first, second);
    let len = runs.iter().map(|run| run.len).sum();
    if wants_runs {
        runs.retain(|run| run.len >= min_run_len);
        write_runs(call.reply, &runs, len, with_run_len);
    } else if wants_len {
        call.reply.count(len);
    } else {
        let parts: Vec<_> = runs.iter().rev().map(|run| &first[run.in_first..][..run.len]).collect();
        call.reply.bulk(parts.concat());
    }
    Ok(())
}

/// The runs of a longest common subsequence, last first. Of equally long ones, it is the one that Redis gives.
fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    // The way back needs one bit of each cell: whether it is strictly better to drop a byte of the first string.
    let mut drops_first = vec![0u8; (first.len() * second.len()).div_ceil(8)];
    let mut lengths = vec![0u32; second.len()];
    for (i, byte) in first.iter().enumerate() {
        let (mut diagonal, mut left) = (0, 0);
        for (cell, (other, length)) in (i * second.len()..).zip(second.iter().zip(&mut lengths)) {
            let above = *length;
            drops_first[cell / 8] |= u8::from(above > left) << (cell % 8);
            left = if byte == other { diagonal + 1 } else { above.max(left) };
            (diagonal, *length) = (above, left);
        }
    }

    let (mut i, mut j, mut runs) = (first.len(), second.len(), Vec::new());
    while i > 0 && j > 0 {
        let len = first[..i].iter().rev().zip(second[..j].iter().rev()).take_while(|(a, b)| a == b).count();
        let cell = (i - 1) * second.len() + j - 1;
        if len > 0 {
            (i, j) = (i - len, j - len);
            runs.push(Run { in_first: i, in_second: j, len });
        } else if drops_first[cell / 8] >> (cell % 8) & 1 == 1 {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}

fn write_runs(reply: &mut Reply, runs: &[Run], len: usize, with_run_len: bool) {
    reply.map(2);
    reply.bulk("matches");
    reply.array(runs.len());
    for run in runs {
        reply.array(2 + usize::from(with_run_len));
        for start in [run.in_first, run.in_second] {
            reply.array(2);
            reply.count(start);
            reply.count(start + run.len - 1);
        }
        if with_run_len {
            reply.count(run.len);
        }
    }
    reply.bulk("len");
    reply.count(len);
}
