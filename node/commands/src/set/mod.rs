//! Set commands that work on the members of one set.

mod algebra;

use slotwise_store::{Event, Set};

use self::algebra::Operation;
use crate::{Call, Handler, Outcome, Spec, popping, sampling};

pub const COMMANDS: &[Spec<Handler>] = commands! { Set;
    "sadd" -3 => sadd, [WRITE DENYOOM FAST], "key member [member ...]",
        "Adds members to a set.", keys [at(1): RW INSERT];
    "srem" -3 => srem, [WRITE FAST], "key member [member ...]", "Removes members from a set.", keys [at(1): RW DELETE];
    "smove" 4 => smove, [WRITE FAST], "source destination member",
        "Moves a member to another set.", keys [at(1): RW ACCESS DELETE, at(2): RW INSERT];
    "spop" -2 => spop, [WRITE FAST], "key [count]",
        "Takes random members out of a set.", keys [at(1): RW ACCESS DELETE], tips ["nondeterministic_output"];
    "scard" 2 => scard, [READONLY FAST], "key", "Counts a set's members.", keys [at(1): RO];
    "sismember" 3 => sismember, [READONLY FAST], "key member", "Tells whether a set has a member.", keys [at(1): RO];
    "smismember" -3 => smismember, [READONLY FAST], "key member [member ...]",
        "Tells which of these members a set has.", keys [at(1): RO ACCESS];
    "smembers" 2 => smembers, [READONLY], "key",
        "Gets a whole set.", keys [at(1): RO ACCESS], tips ["nondeterministic_output_order"];
    "srandmember" -2 => |call| sampling::reply_with_sample::<Set>(call, None), [READONLY], "key [count]",
        "Gets random members, with repeats if the count is negative.",
        keys [at(1): RO ACCESS], tips ["nondeterministic_output"];
    "sscan" -3 => sscan, [READONLY], "key cursor [MATCH pattern] [COUNT count]",
        "Goes through a set, a few members at a time.", keys [at(1): RO ACCESS], tips ["nondeterministic_output"];

    "sunion" -2 => |call| algebra::reply(call, Operation::Union), [READONLY], "key [key ...]",
        "Gets the members that are in any of the sets.",
        keys [range(1, -1, 1): RO ACCESS], tips ["nondeterministic_output_order"];
    "sinter" -2 => |call| algebra::reply(call, Operation::Intersection), [READONLY], "key [key ...]",
        "Gets the members that are in all of the sets.",
        keys [range(1, -1, 1): RO ACCESS], tips ["nondeterministic_output_order"];
    "sdiff" -2 => |call| algebra::reply(call, Operation::Difference), [READONLY], "key [key ...]",
        "Gets the members that are only in the first set.",
        keys [range(1, -1, 1): RO ACCESS], tips ["nondeterministic_output_order"];
    "sunionstore" -3 => |call| algebra::store(call, Operation::Union), [WRITE DENYOOM], "destination key [key ...]",
        "Saves the members that are in any of the sets.", keys [at(1): OW UPDATE, range(2, -1, 1): RO ACCESS];
    "sinterstore" -3 => |call| algebra::store(call, Operation::Intersection), [WRITE DENYOOM],
        "destination key [key ...]",
        "Saves the members that are in all of the sets.", keys [at(1): RW UPDATE, range(2, -1, 1): RO ACCESS];
    "sdiffstore" -3 => |call| algebra::store(call, Operation::Difference), [WRITE DENYOOM], "destination key [key ...]",
        "Saves the members that are only in the first set.", keys [at(1): OW UPDATE, range(2, -1, 1): RO ACCESS];
    "sintercard" -3 => algebra::sintercard, [READONLY], "numkeys key [key ...] [LIMIT limit]",
        "Counts the members that are in all of the sets.", keys [counted(1): RO ACCESS];
};

fn sadd(call: &mut Call) -> Outcome {
    let (key, members, packing) = (call.arg(1), call.args_from(2), call.packing());
    let mut writer = call.db.write_or_create::<Set>(key, Event::set("sadd"))?;
    let set = &mut *writer;
    set.prepare_for(members.len(), members[0], &packing);
    let added = members.iter().filter(|member| set.insert(member, &packing)).count();
    writer.changes(added);
    call.reply.count(added);
    Ok(())
}

fn srem(call: &mut Call) -> Outcome {
    let (key, members) = (call.arg(1), call.args_from(2));
    let mut removed = 0;
    if let Some(mut set) = call.db.write::<Set>(key, Event::set("srem"))? {
        removed = members.iter().filter(|member| set.remove(member)).count();
        set.changes(removed);
    }
    call.reply.count(removed);
    Ok(())
}

fn smove(call: &mut Call) -> Outcome {
    let (source, destination, member, packing) = (call.arg(1), call.arg(2), call.arg(3), call.packing());
    let Some(is_member) = call.db.check::<Set>(source)?.map(|set| set.contains(member)) else {
        call.reply.flag(false);
        return Ok(());
    };
    call.db.check::<Set>(destination)?;
    if is_member && source != destination {
        if let Some(mut set) = call.db.write::<Set>(source, Event::set("srem"))? {
            set.remove(member);
        }
        let mut set = call.db.write_or_create::<Set>(destination, Event::set("sadd"))?;
        let is_new = set.insert(member, &packing);
        set.changes(is_new.into());
    }
    call.reply.flag(is_member);
    Ok(())
}

/// Reaches replicas as the removal of the members that chance chose here.
fn spop(call: &mut Call) -> Outcome {
    const MEMBERS_A_COMMAND: usize = 1024;
    let (key, count, mut rng) = (call.arg(1), popping::count(call)?, call.db.rng().fork());
    let Some(mut set) = call.db.write::<Set>(key, Event::set("spop"))? else {
        if count.is_some() {
            call.reply.set(0)
        } else {
            call.reply.null()
        }
        return Ok(());
    };
    if count.is_some_and(|count| count >= set.len()) {
        let whole = std::mem::take(&mut *set);
        call.reply.set(whole.len());
        whole.iter().for_each(|member| call.reply.bulk(member));
        call.effects.propagate(&[if call.config.lazyfree_lazy_server_del { b"UNLINK" } else { b"DEL" }, key]);
        return Ok(());
    }
    let chosen = match count {
        Some(count) => {
            call.reply.set(count);
            sampling::distinct(&*set, count, &mut rng).iter().map(|member| member.to_vec()).collect()
        }
        None => Vec::from_iter(set.random(&mut rng).map(|member| member.to_vec())),
    };
    for member in &chosen {
        set.remove(member);
        call.reply.bulk(member);
    }
    set.changes(chosen.len());
    for batch in chosen.chunks(MEMBERS_A_COMMAND) {
        call.effects.propagate(&Vec::from_iter([b"SREM", key].into_iter().chain(batch.iter().map(Vec::as_slice))));
    }
    Ok(())
}

fn scard(call: &mut Call) -> Outcome {
    call.reply.count(call.db.read::<Set>(call.arg(1))?.map_or(0, Set::len));
    Ok(())
}

fn sismember(call: &mut Call) -> Outcome {
    let member = call.arg(2);
    call.reply.flag(call.db.read::<Set>(call.arg(1))?.is_some_and(|set| set.contains(member)));
    Ok(())
}

fn smismember(call: &mut Call) -> Outcome {
    let members = call.args_from(2);
    let set = call.db.read::<Set>(call.arg(1))?;
    call.reply.array(members.len());
    members.iter().for_each(|member| call.reply.flag(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

fn smembers(call: &mut Call) -> Outcome {
    let set = call.db.read::<Set>(call.arg(1))?;
    call.reply.set(set.map_or(0, Set::len));
    set.into_iter().flat_map(Set::iter).for_each(|member| call.reply.bulk(member));
    Ok(())
}

fn sscan(call: &mut Call) -> Outcome {
    crate::scan::scan_collection(call, |set: &Set, cursor, count, found| {
        set.scan(cursor, count, |member| found(&member, None))
    })
}
