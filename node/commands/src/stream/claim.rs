//! A consumer takes entries: XCLAIM and XAUTOCLAIM, and what XREADGROUP has in common with them.

use slotwise_resp::Reply;
use slotwise_resp::number::parse_i64;
use slotwise_store::Stream;
use slotwise_store::stream::{Activity, Delivery, Entry, Group, Log, StreamId};

use super::group::CONSUMER_CREATED;
use super::{DELIVERY, find_group, ids, no_key_or_group, reply_each, reply_entry, reply_id};
use crate::args::{self, Keyword};
use crate::{Call, Effects, Error, Outcome, shown};

#[derive(Clone, Copy)]
pub struct Claimant<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

impl<'a> Claimant<'a> {
    fn of(call: &Call<'a>) -> Self {
        Self { key: call.arg(1), group: call.arg(2), consumer: call.arg(3) }
    }

    /// Opens the group for this consumer, which comes into being at its first visit.
    pub fn visit(self, call: &mut Call, work: impl FnOnce(&mut Session, &mut Group, &Log)) -> Outcome {
        let missing = || no_key_or_group(self.key, self.group);
        let now_ms = call.db.now_ms();
        let mut stream = call.db.write::<Stream>(self.key, DELIVERY)?.ok_or_else(missing)?;
        stream.changes(0);
        call.effects.propagate_nothing();
        let mut session =
            Session { claimant: self, reply: call.reply, effects: call.effects, now_ms, changes: 0, is_unknown: false };
        let is_new = stream.edit_group(self.group, |group, log| {
            let is_new = group.add_consumer(self.consumer, Activity { seen_ms: now_ms, active_ms: None });
            if let Some(activity) = group.activity_mut(self.consumer) {
                activity.seen_ms = now_ms;
            }
            session.is_unknown = is_new;
            work(&mut session, group, log);
            session.introduce();
            is_new
        });
        if is_new.ok_or_else(missing)? {
            stream.set_event(CONSUMER_CREATED);
        }
        stream.changes(session.changes);
        Ok(())
    }
}

/// One visit of a consumer. What it is given depends on the clock, so replicas are told each result instead.
pub struct Session<'a> {
    pub claimant: Claimant<'a>,
    pub reply: &'a mut Reply,
    pub now_ms: i64,
    effects: &'a mut Effects,
    changes: usize,
    /// The consumer is new, and nothing that replicas have been told names it.
    is_unknown: bool,
}

impl Session<'_> {
    pub fn take(&mut self, group: &mut Group, id: StreamId, delivery: Delivery) {
        if let Some(activity) = group.activity_mut(self.claimant.consumer) {
            activity.active_ms = Some(self.now_ms);
        }
        self.assign(group, id, delivery);
    }

    /// Like [`Self::take`], for an entry that is nothing new to the consumer.
    pub fn assign(&mut self, group: &mut Group, id: StreamId, delivery: Delivery) {
        group.assign(id, self.claimant.consumer, delivery);
        self.record_claim(group, id, delivery);
    }

    /// For a move of the group that no claim carries.
    pub fn record_cursor(&mut self, group: &Group) {
        self.introduce();
        self.changes += 1;
        let (Claimant { key, group: name, .. }, mut digits) = (self.claimant, itoa::Buffer::new());
        let last_id = group.cursor.last_id.text();
        let read = group.cursor.entries_read.map_or("-1", |read| digits.format(read.min(i64::MAX.cast_unsigned())));
        self.effects.propagate(&[b"XGROUP", b"SETID", key, name, last_id.as_bytes(), b"ENTRIESREAD", read.as_bytes()]);
    }

    /// Drops a pending entry that is no longer in the stream, and says whether there was one. A replica does the same
    /// when it is told to claim it.
    fn forget(&mut self, group: &mut Group, id: StreamId) -> bool {
        let Some(delivery) = group.pending(id).map(|pending| pending.delivery) else { return false };
        self.record_claim(group, id, delivery);
        group.acknowledge(id)
    }

    fn record_claim(&mut self, group: &Group, id: StreamId, delivery: Delivery) {
        self.changes += 1;
        self.is_unknown = false;
        if !self.effects.propagating {
            return;
        }
        let Claimant { key, group: name, consumer } = self.claimant;
        let (mut time, mut count) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (time, count) = (time.format(delivery.at_ms), count.format(delivery.count.min(i64::MAX.cast_unsigned())));
        let (id, last_id) = (id.text(), group.cursor.last_id.text());
        #[rustfmt::skip]
        self.effects.propagate(&[
            b"XCLAIM", key, name, consumer, b"0", id.as_bytes(),
            b"TIME", time.as_bytes(), b"RETRYCOUNT", count.as_bytes(), b"FORCE", b"JUSTID", b"LASTID", last_id.as_bytes(),
        ]);
    }

    fn introduce(&mut self) {
        if std::mem::take(&mut self.is_unknown) {
            let Claimant { key, group, consumer } = self.claimant;
            self.changes += 1;
            self.effects.propagate(&[b"XGROUP", b"CREATECONSUMER", key, group, consumer]);
        }
    }
}

/// Which entries a claim takes, and what it makes of them.
struct Terms {
    min_idle_ms: i64,
    /// The entry itself is not sent, so this is no delivery.
    just_id: bool,
}

impl Terms {
    fn parse(min_idle: &[u8], command: &str) -> Result<Self, Error> {
        let invalid = || Error::other(format_args!("Invalid min-idle-time argument for {command}"));
        Ok(Self { min_idle_ms: parse_i64(min_idle).ok_or_else(invalid)?, just_id: false })
    }

    fn is_idle(&self, delivery: Delivery, now_ms: i64) -> bool {
        self.min_idle_ms <= 0 || now_ms.saturating_sub(delivery.at_ms) >= self.min_idle_ms
    }

    fn next_count(&self, count: u64) -> u64 {
        count.saturating_add(u64::from(!self.just_id))
    }

    fn reply(&self, reply: &mut Reply, entries: Vec<Entry<'_>>) {
        reply_each(reply, entries.into_iter(), |reply, entry| {
            if self.just_id { reply_id(reply, entry.id) } else { reply_entry(reply, entry) }
        });
    }
}

pub fn xclaim(call: &mut Call) -> Outcome {
    let claimant = Claimant::of(call);
    find_group(call.db.read::<Stream>(claimant.key)?, claimant.key, claimant.group)?;
    let mut terms = Terms::parse(call.arg(4), "XCLAIM")?;
    let ids: Vec<_> = call.args_from(5).iter().map_while(|id| ids::exact(id).ok()).collect();

    let now_ms = call.db.now_ms();
    let (mut at_ms, mut retry_count, mut force, mut last_id) = (now_ms, None, false, StreamId::MIN);
    let mut options = call.options(5 + ids.len());
    while let Ok(word) = options.value() {
        let has_value = !options.rest().is_empty();
        let mut integer = |name| {
            options.integer().map_err(|_| Error::other(format_args!("Invalid {name} option argument for XCLAIM")))
        };
        match Keyword::new(word).as_bytes() {
            b"FORCE" => force = true,
            b"JUSTID" => terms.just_id = true,
            b"IDLE" if has_value => at_ms = now_ms.saturating_sub(integer("IDLE")?),
            b"TIME" if has_value => at_ms = integer("TIME")?,
            b"RETRYCOUNT" if has_value => retry_count = u64::try_from(integer("RETRYCOUNT")?).ok(),
            b"LASTID" if has_value => last_id = ids::exact(options.value()?)?,
            _ => return Err(Error::other(format_args!("Unrecognized XCLAIM option '{}'", shown(word)))),
        }
    }
    // A client's clock may run ahead of ours, which is no reason to refuse it.
    let at_ms = if (0..=now_ms).contains(&at_ms) { at_ms } else { now_ms };

    claimant.visit(call, |session, group, log| {
        let moves_cursor = last_id > group.cursor.last_id;
        group.cursor.last_id = group.cursor.last_id.max(last_id);
        let mut claimed = Vec::new();
        for id in ids {
            let Some(entry) = log.get(id) else {
                session.forget(group, id);
                continue;
            };
            let count = match group.pending(id).map(|pending| pending.delivery) {
                Some(delivery) if terms.is_idle(delivery, now_ms) => delivery.count,
                None if force => 1,
                _ => continue,
            };
            session.take(group, id, Delivery { at_ms, count: retry_count.unwrap_or(terms.next_count(count)) });
            claimed.push(entry);
        }
        if moves_cursor && session.changes == 0 {
            session.record_cursor(group);
        }
        terms.reply(session.reply, claimed);
    })
}

pub fn xautoclaim(call: &mut Call) -> Outcome {
    /// Bounds one call's work when few entries are idle; the caller goes on from the cursor.
    const LOOKS_PER_CLAIM: usize = 10;
    const BAD_COUNT: Error = Error::fixed("ERR COUNT must be > 0");

    let mut terms = Terms::parse(call.arg(4), "XAUTOCLAIM")?;
    let start = ids::start(call.arg(5))?;
    let (mut options, mut count) = (call.options(6), 100);
    while let Some(word) = options.keyword() {
        match word.as_bytes() {
            b"COUNT" => {
                count = args::integer_in(options.value()?, 1..=i64::MAX / 16).map_err(|_| BAD_COUNT)? as usize;
            }
            b"JUSTID" => terms.just_id = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    let claimant = Claimant::of(call);
    find_group(call.db.read::<Stream>(claimant.key)?, claimant.key, claimant.group)?;

    claimant.visit(call, |session, group, log| {
        let pending_from = |group: &Group, start: Option<StreamId>| {
            group.pending_from(start?).next().map(|(id, pending)| (id, pending.delivery))
        };
        let (mut claimed, mut gone, mut looks) = (Vec::new(), Vec::new(), count * LOOKS_PER_CLAIM);
        let mut next = pending_from(group, Some(start));
        while let Some((id, delivery)) = next.filter(|_| looks > 0 && claimed.len() + gone.len() < count) {
            match log.get(id) {
                None if session.forget(group, id) => gone.push(id),
                Some(entry) if terms.is_idle(delivery, session.now_ms) => {
                    session.take(
                        group,
                        id,
                        Delivery { at_ms: session.now_ms, count: terms.next_count(delivery.count) },
                    );
                    claimed.push(entry);
                }
                _ => {}
            }
            looks -= 1;
            next = pending_from(group, id.next());
        }
        session.reply.array(3);
        reply_id(session.reply, next.map_or(StreamId::MIN, |(id, _)| id));
        terms.reply(session.reply, claimed);
        reply_each(session.reply, gone.into_iter(), reply_id);
    })
}
