//! SENTINEL, and a sentinel's own ROLE and PUBLISH.

use slotwise_commands::args::{self, Keyword};
use slotwise_commands::{Error, Outcome, Spec, commands, shown};
use slotwise_config::SetRights;
use slotwise_resp::Reply;
use slotwise_resp::glob::Pattern;
use slotwise_sentinel::{Address, Crashes, Epoch, Fields, HELLO_CHANNEL, Refusal, Sentinel};

use super::{SentinelMode, file, now};
use crate::dispatch::{Handler, Request};
use crate::{Server, admin};

pub const COMMANDS: &[Spec<Handler>] = commands! { Sentinel;
    "role" 1 => role, [NOSCRIPT LOADING STALE FAST SENTINEL], "", "Names the primaries that this sentinel watches.",
        acl [ADMIN DANGEROUS];
    "publish" 3 => publish, [PUBSUB LOADING STALE FAST SENTINEL], "channel message",
        "Takes another sentinel's hello message.";
    "sentinel|ckquorum" 3 => ckquorum, [ADMIN SENTINEL], "master-name",
        "Tells whether enough sentinels answer for a failover.";
    "sentinel|config" -4 => config, [ADMIN SENTINEL], "<GET parameter [parameter ...]|SET parameter value [parameter value ...]>",
        "Gives or changes the settings that are not about one primary.";
    "sentinel|debug" -2 => debug, [ADMIN SENTINEL], "[period milliseconds ...]",
        "Gives or changes the periods of the protocol, for tests.";
    "sentinel|failover" 3 => |server, request| change(server, request, |it, name| it.force_failover(name)),
        [ADMIN SENTINEL], "master-name", "Replaces a primary now, without the agreement of other sentinels.";
    "sentinel|flushconfig" 2 => save, [ADMIN SENTINEL], "", "Writes the state to disk.";
    "sentinel|get-master-addr-by-name" 3 => address, [ADMIN SENTINEL], "master-name", "Gives a primary's host and port.";
    "sentinel|info-cache" -2 => info_cache, [ADMIN SENTINEL], "[master-name ...]",
        "Gives the last INFO of each node, with its age.";
    "sentinel|is-master-down-by-addr" 6 => is_down, [ADMIN SENTINEL], "ip port current-epoch runid",
        "Sent by another sentinel, to ask for an opinion or a vote.";
    "sentinel|master" 3 => primary, [ADMIN SENTINEL], "master-name", "Describes a primary.";
    "sentinel|masters" 2 => |server, request| list(server, request, |it, _| Ok(it.primaries())),
        [ADMIN SENTINEL], "", "Describes every primary.";
    "sentinel|monitor" 6 => monitor, [ADMIN SENTINEL], "name ip port quorum", "Starts to watch a primary.";
    "sentinel|myid" 2 => myid, [ADMIN SENTINEL], "", "Gives this sentinel's id.";
    "sentinel|pending-scripts" 2 => pending_scripts, [ADMIN SENTINEL], "", "Lists the scripts that run or wait.";
    "sentinel|remove" 3 => |server, request| change(server, request, |it, name| it.remove(name)),
        [ADMIN SENTINEL], "master-name", "Stops watching a primary.";
    "sentinel|replicas" 3 => |server, request| list(server, request, Sentinel::replicas),
        [ADMIN SENTINEL], "master-name", "Describes a primary's replicas.";
    "sentinel|reset" 3 => reset, [ADMIN SENTINEL], "pattern",
        "Forgets the replicas and sentinels of primaries, and finds them anew.";
    "sentinel|sentinels" 3 => |server, request| list(server, request, Sentinel::peers),
        [ADMIN SENTINEL], "master-name", "Describes the other sentinels that watch a primary.";
    "sentinel|set" -5 => set, [ADMIN SENTINEL], "master-name option value [option value ...]",
        "Changes a primary's options, all of them or none.";
    "sentinel|simulate-failure" -3 => simulate_failure, [ADMIN SENTINEL],
        "[CRASH-AFTER-ELECTION] [CRASH-AFTER-PROMOTION] [HELP]", "Ends the process in its next failover, for tests.";
    "sentinel|slaves" 3 => |server, request| list(server, request, Sentinel::replicas),
        [ADMIN SENTINEL], "master-name", "The older name of REPLICAS.";
};

fn mode(server: &mut Server) -> Result<&mut SentinelMode, Error> {
    let now = now(server);
    let sentinel = server.sentinel.as_deref_mut().ok_or(Error::fixed("ERR This instance is not a sentinel"))?;
    sentinel.machine.set_time(now);
    Ok(sentinel)
}

fn machine(server: &mut Server) -> Result<&mut Sentinel, Error> {
    Ok(&mut mode(server)?.machine)
}

fn refused(refusal: Refusal) -> Error {
    Error::new(refusal.0)
}

fn save(server: &mut Server, request: &mut Request) -> Outcome {
    file::save(server).map_err(|cause| Error::other(format_args!("Failed to save config file. {cause}")))?;
    request.ok()
}

fn change(
    server: &mut Server,
    request: &mut Request,
    apply: impl FnOnce(&mut Sentinel, &[u8]) -> Result<(), Refusal>,
) -> Outcome {
    apply(machine(server)?, request.arg(2)).map_err(refused)?;
    save(server, request)
}

fn monitor(server: &mut Server, request: &mut Request) -> Outcome {
    let [host, port, quorum] = [3, 4, 5].map(|index| request.arg(index));
    change(server, request, |machine, name| machine.monitor(name, host, port, quorum))
}

fn set(server: &mut Server, request: &mut Request) -> Outcome {
    let Some(sentinel) = &mut server.sentinel else { return Ok(()) };
    let is_executable = |path: &str| server.host.process.is_executable(path);
    sentinel.machine.set_options(request.arg(2), request.args_from(3), &is_executable).map_err(refused)?;
    save(server, request)
}

fn reset(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.count(machine(server)?.reset(Pattern::new(request.arg(2))?));
    Ok(())
}

fn write_fields(reply: &mut Reply, Fields(fields): &Fields) {
    reply.map(fields.len());
    fields.iter().flat_map(|(name, value)| [*name, value]).for_each(|word| reply.bulk(word));
}

fn list(
    server: &mut Server,
    request: &mut Request,
    describe: impl FnOnce(&Sentinel, &[u8]) -> Result<Vec<Fields>, Refusal>,
) -> Outcome {
    let list = describe(machine(server)?, request.args.get(2).copied().unwrap_or_default()).map_err(refused)?;
    request.reply.array(list.len());
    list.iter().for_each(|fields| write_fields(request.reply, fields));
    Ok(())
}

fn primary(server: &mut Server, request: &mut Request) -> Outcome {
    let fields = machine(server)?.primary(request.arg(2)).map_err(refused)?;
    write_fields(request.reply, &fields);
    Ok(())
}

fn address(server: &mut Server, request: &mut Request) -> Outcome {
    match machine(server)?.summary(request.arg(2)) {
        Some(primary) => request.reply.bulks([primary.host, primary.port.to_string()]),
        None => request.reply.null_array(),
    }
    Ok(())
}

fn ckquorum(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.status(machine(server)?.check_quorum(request.arg(2)).map_err(refused)?);
    Ok(())
}

fn myid(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.bulk(machine(server)?.id());
    Ok(())
}

fn role(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.array(2);
    request.reply.bulk("sentinel");
    request.reply.bulks(machine(server)?.summaries().map(|primary| primary.name).collect::<Vec<_>>());
    Ok(())
}

fn publish(server: &mut Server, request: &mut Request) -> Outcome {
    if request.arg(1) != HELLO_CHANNEL.as_bytes() {
        return Err(Error::fixed("ERR Only HELLO messages are accepted by Sentinel instances."));
    }
    machine(server)?.handle_hello(request.arg(2));
    request.reply.integer(1);
    Ok(())
}

fn is_down(server: &mut Server, request: &mut Request) -> Outcome {
    args::integer(request.arg(3))?;
    let (epoch, wants_vote) = (Epoch(args::integer(request.arg(4))?), request.arg(5) != b"*");
    let primary = Address::parse(request.arg(2), request.arg(3));
    if let Some(primary) = primary.as_ref().filter(|_| wants_vote) {
        machine(server)?.handle_vote_request(primary, epoch, request.arg(5));
        file::save_changes(server);
    }
    let machine = machine(server)?;
    let answer = primary.map(|primary| machine.answer(&primary)).unwrap_or_default();
    let (leader, epoch) = answer.vote.filter(|_| wants_vote).unwrap_or(("*".into(), Epoch(0)));
    request.reply.array(3);
    request.reply.flag(answer.is_down);
    request.reply.bulk(leader);
    request.reply.integer(epoch.0);
    Ok(())
}

fn info_cache(server: &mut Server, request: &mut Request) -> Outcome {
    let (machine, asked) = (machine(server)?, request.args_from(2));
    let is_asked = |name: &String| asked.is_empty() || asked.contains(&name.as_bytes());
    let names: Vec<String> = machine.summaries().map(|primary| primary.name).filter(is_asked).collect();
    request.reply.array(names.len() * 2);
    for name in names {
        let reports = machine.cached_reports(name.as_bytes()).map_err(refused)?;
        request.reply.bulk(name);
        request.reply.array(reports.len());
        for (age, text) in reports.into_iter().map(Option::unzip) {
            request.reply.array(2);
            request.reply.integer(age.unwrap_or_default().as_millis() as i64);
            request.reply.bulk_or_null(text);
        }
    }
    Ok(())
}

fn pending_scripts(server: &mut Server, request: &mut Request) -> Outcome {
    let (now, reply) = (now(server).0, &mut *request.reply);
    let sentinel = mode(server)?;
    reply.array(sentinel.machine.pending_scripts().count());
    for script in sentinel.machine.pending_scripts() {
        let (state, timer, span) = match script.is_running {
            true => ("running", "run-time", now.saturating_sub(script.at.0)),
            false => ("scheduled", "run-delay", script.at.0.saturating_sub(now)),
        };
        reply.map(5);
        reply.bulk("argv");
        reply.bulks(&script.words);
        ["flags", state, "pid"].into_iter().for_each(|word| reply.bulk(word));
        reply.bulk_integer(sentinel.scripts.pid(script.id));
        reply.bulk(timer);
        reply.bulk_integer(span.as_millis());
        reply.bulk("retry-num");
        reply.bulk_integer(script.runs);
    }
    Ok(())
}

fn simulate_failure(server: &mut Server, request: &mut Request) -> Outcome {
    let mut crashes = Crashes::default();
    for word in request.args_from(2) {
        if args::is(word, "crash-after-election") {
            crashes.after_election = true;
        } else if args::is(word, "crash-after-promotion") {
            crashes.after_promotion = true;
        } else if args::is(word, "help") {
            request.reply.bulks(["crash-after-election", "crash-after-promotion"]);
            return Ok(());
        } else {
            return Err(Error::fixed("ERR Unknown failure simulation specified"));
        }
    }
    machine(server)?.simulate(crashes);
    request.ok()
}

fn debug(server: &mut Server, request: &mut Request) -> Outcome {
    let machine = machine(server)?;
    if request.args.len() > 2 {
        machine.set_periods(request.args_from(2)).map_err(refused)?;
        return request.ok();
    }
    let periods = machine.periods().into_iter().map(|(name, period)| (name, period.as_millis().to_string()));
    write_fields(request.reply, &Fields(periods.collect()));
    Ok(())
}

fn config(server: &mut Server, request: &mut Request) -> Outcome {
    match (Keyword::new(request.arg(2)).as_bytes(), request.args_from(3)) {
        (b"GET", patterns) => get_settings(server, request.reply, patterns),
        (b"SET", words @ [_, _, ..]) => set_settings(server, words).and_then(|()| save(server, request)),
        _ => Err(Error::subcommand_syntax(request.args)),
    }
}

fn get_settings(server: &mut Server, reply: &mut Reply, patterns: &[&[u8]]) -> Outcome {
    let level = server.config.matching(["loglevel"])?.into_iter().map(|(_, level)| ("loglevel", level));
    let mut unlisted: Vec<_> = machine(server)?.settings().into_iter().chain(level).collect();
    let mut found = Vec::new();
    for pattern in patterns {
        let pattern = Pattern::new(pattern.to_ascii_lowercase())?;
        found.extend(unlisted.extract_if(.., |(name, _)| pattern.matches(name.as_bytes())));
    }
    reply.map(found.len());
    found.iter().flat_map(|(name, value)| [name.as_bytes(), value]).for_each(|word| reply.bulk(word));
    Ok(())
}

fn set_settings(server: &mut Server, words: &[&[u8]]) -> Outcome {
    let (pairs, rest) = words.as_chunks::<2>();
    if let [name] = rest {
        return Err(Error::other(format_args!("Missing argument '{}' value", shown(name))));
    }
    for (index, [name, _]) in pairs.iter().enumerate() {
        if pairs[..index].iter().any(|[earlier, _]| earlier.eq_ignore_ascii_case(name)) {
            return Err(Error::other(format_args!("Duplicate argument '{}' to SENTINEL CONFIG SET", shown(name))));
        }
    }
    // A sentinel has no CONFIG SET, and TLS must be changed on it as on its nodes.
    let is_directive =
        |[name, _]: &[&[u8]; 2]| args::is(name, "loglevel") || name.to_ascii_lowercase().starts_with(b"tls-");
    let (directives, own): (Vec<_>, Vec<_>) = pairs.iter().copied().partition(is_directive);
    let mut config = server.config.clone();
    for [name, value] in directives {
        let invalid =
            |_| Error::other(format_args!("Invalid value '{}' to SENTINEL CONFIG SET '{}'", shown(value), shown(name)));
        config = config.updated([(name, value)], SetRights::default()).map_err(invalid)?.config;
    }
    let before = server.config.clone();
    admin::reconfigure(server, config).map_err(|error| Error::new(error.to_string()))?;
    machine(server)?.set_settings(&own).map_err(refused).inspect_err(|_| _ = admin::reconfigure(server, before))
}
