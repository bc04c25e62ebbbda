//! SUBSCRIBE, PUBLISH and their relatives.

use slotwise_commands::{Error, Outcome, Spec, commands};
use slotwise_resp::glob;

use super::Topic::{self, Channel, Pattern, ShardChannel};
use crate::client::{Client, ClientFlags};
use crate::dispatch::{Handler, Origin, Request};
use crate::propagation::Targets;
use crate::{Server, cluster};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { PubSub;
    "subscribe" -2 => |server, request| subscribe(server, request, Channel),
        [PUBSUB NOSCRIPT LOADING STALE SENTINEL WHILE_SUBSCRIBED], "channel [channel ...]", "Listens to channels.";
    "psubscribe" -2 => |server, request| subscribe(server, request, Pattern),
        [PUBSUB NOSCRIPT LOADING STALE SENTINEL WHILE_SUBSCRIBED],
        "pattern [pattern ...]", "Listens to the channels that match patterns.";
    "ssubscribe" -2 => |server, request| subscribe(server, request, ShardChannel),
        [PUBSUB NOSCRIPT LOADING STALE WHILE_SUBSCRIBED],
        "shardchannel [shardchannel ...]", "Listens to channels of one shard.", keys [range(1, -1, 1): NOT_KEY];
    "unsubscribe" -1 => |server, request| unsubscribe(server, request, Channel),
        [PUBSUB NOSCRIPT LOADING STALE SENTINEL WHILE_SUBSCRIBED], "[channel ...]", "Leaves channels, or all of them.";
    "punsubscribe" -1 => |server, request| unsubscribe(server, request, Pattern),
        [PUBSUB NOSCRIPT LOADING STALE SENTINEL WHILE_SUBSCRIBED], "[pattern ...]", "Leaves patterns, or all of them.";
    "sunsubscribe" -1 => |server, request| unsubscribe(server, request, ShardChannel),
        [PUBSUB NOSCRIPT LOADING STALE WHILE_SUBSCRIBED],
        "[shardchannel ...]", "Leaves shard channels, or all of them.", keys [range(1, -1, 1): NOT_KEY];
    "publish" 3 => |server, request| publish(server, request, Channel),
        [PUBSUB LOADING STALE FAST MAY_REPLICATE SENTINEL], "channel message", "Sends a message to a channel.";
    "spublish" 3 => |server, request| publish(server, request, ShardChannel),
        [PUBSUB LOADING STALE FAST MAY_REPLICATE],
        "shardchannel message", "Sends a message to a channel, within its shard.", keys [at(1): NOT_KEY];
    "pubsub|channels" -2 => |server, request| channels(server, request, Channel),
        [PUBSUB LOADING STALE], "[pattern]", "Names the channels that have subscribers here.";
    "pubsub|shardchannels" -2 => |server, request| channels(server, request, ShardChannel),
        [PUBSUB LOADING STALE], "[pattern]", "Names the shard channels that have subscribers here.";
    "pubsub|numsub" -2 => |server, request| numsub(server, request, Channel),
        [PUBSUB LOADING STALE], "[channel ...]", "Counts the subscribers of channels here.";
    "pubsub|shardnumsub" -2 => |server, request| numsub(server, request, ShardChannel),
        [PUBSUB LOADING STALE], "[shardchannel ...]", "Counts the subscribers of shard channels here.";
    "pubsub|numpat" 2 => numpat, [PUBSUB LOADING STALE], "", "Counts the patterns that have subscribers here.";
};

fn subscribe(server: &mut Server, request: &mut Request, topic: Topic) -> Outcome {
    if topic == ShardChannel && request.origin == Origin::Transaction {
        return Err(Error::fixed("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    if topic == Pattern {
        request.args_from(1).iter().try_for_each(|pattern| glob::Pattern::new(pattern).map(drop))?;
    }
    let client = &mut server.clients[request.client];
    for name in request.args_from(1) {
        server.pubsub.subscribe(client, topic, name);
        confirm(client, request, topic, "subscribe", Some(name));
    }
    Ok(())
}

fn unsubscribe(server: &mut Server, request: &mut Request, topic: Topic) -> Outcome {
    let client = &mut server.clients[request.client];
    let names: Vec<Vec<u8>> = match request.args_from(1) {
        [] => client.subscriptions.names(topic).iter().cloned().collect(),
        names => names.iter().map(|name| name.to_vec()).collect(),
    };
    for name in &names {
        server.pubsub.unsubscribe(client, topic, name);
        confirm(client, request, topic, "unsubscribe", Some(name));
    }
    if names.is_empty() {
        confirm(client, request, topic, "unsubscribe", None);
    }
    Ok(())
}

/// A confirmation is a push, so it reaches a client that has turned replies off.
fn confirm(client: &mut Client, request: &mut Request, topic: Topic, action: &str, name: Option<&[u8]>) {
    let reply = if client.is(ClientFlags::MUTED) { &mut client.output.reply } else { &mut *request.reply };
    client.subscriptions.confirm(topic, action, name, reply);
}

fn publish(server: &mut Server, request: &mut Request, topic: Topic) -> Outcome {
    let (channel, message) = (request.arg(1), request.arg(2));
    request.reply.count(server.pubsub.deliver(&mut server.clients, topic, channel, message));
    if server.cluster.is_some() {
        cluster::publish(server, topic, channel, message);
    } else {
        let db = server.clients[request.client].db;
        server.propagate_to(Targets::REPLICAS - server.propagation.muted, Some(db), request.args);
    }
    Ok(())
}

fn channels(server: &mut Server, request: &mut Request, topic: Topic) -> Outcome {
    let pattern: &[u8] = match request.args_from(2) {
        [] => b"*",
        [pattern] => pattern,
        _ => return Err(Error::subcommand_syntax(request.args)),
    };
    let pattern = glob::Pattern::new(pattern)?;
    let names = server.pubsub.of(topic).keys().filter(|name| pattern.matches(name));
    request.reply.bulks(names.collect::<Vec<_>>());
    Ok(())
}

fn numsub(server: &mut Server, request: &mut Request, topic: Topic) -> Outcome {
    request.reply.array(request.args_from(2).len() * 2);
    for &name in request.args_from(2) {
        request.reply.bulk(name);
        request.reply.count(server.pubsub.of(topic).get(name).map_or(0, |ids| ids.len()));
    }
    Ok(())
}

fn numpat(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.count(server.pubsub.of(Pattern).len());
    Ok(())
}
