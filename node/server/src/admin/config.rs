//! CONFIG.

use std::mem;

use slotwise_commands::{Error, Outcome, Spec, commands};
use slotwise_config::{Config, Directive, Rewrite, SetError, SetRights};

use super::tls;
use crate::dispatch::{Handler, Request};
use crate::part::PARTS;
use crate::{Server, disk};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Server;
    "config|get" -3 => get, [ADMIN NOSCRIPT LOADING STALE],
        "parameter [parameter ...]", "Gives the directives that match names or patterns.";
    "config|set" -4 => set, [ADMIN NOSCRIPT LOADING STALE],
        "parameter value [parameter value ...]", "Changes directives, all of them or none.",
        tips ["request_policy:all_nodes", "response_policy:all_succeeded"];
    "config|rewrite" 2 => |server, request| rewrite(server, request, false), [ADMIN NOSCRIPT LOADING STALE],
        "", "Brings the config file up to date.", tips ["request_policy:all_nodes", "response_policy:all_succeeded"];
    "config|resetstat" 2 => resetstat, [ADMIN NOSCRIPT LOADING STALE], "", "Sets the statistics back to zero.",
        tips ["request_policy:all_nodes", "response_policy:all_succeeded"];
};

fn get(server: &mut Server, request: &mut Request) -> Outcome {
    let found = server.config.matching(request.args_from(2))?;
    request.reply.map(found.len());
    for (name, value) in found {
        request.reply.bulk(name);
        request.reply.bulk(value);
    }
    Ok(())
}

fn set(server: &mut Server, request: &mut Request) -> Outcome {
    let (pairs, []) = request.args_from(2).as_chunks() else { return Err(Error::SYNTAX) };
    let protected = server.config.enable_protected_configs.allows(server.clients[request.client].peer.is_local());
    let rights = SetRights { protected, loading: server.persistence.has_load_running() };
    let update = server.config.updated(pairs.iter().map(|&[name, value]| (name, value)), rights);
    let applied = update.and_then(|update| match tls::directive_among(pairs.iter().map(|&[name, _]| name)) {
        Some(directive) => tls::change(server, directive, update.config, reconfigure),
        None => reconfigure(server, update.config),
    });
    applied.map_err(|error| Error::new(error.to_string()))?;
    for warning in pairs.iter().filter_map(|&[name, _]| Directive::find(name)?.warning()) {
        tracing::warn!("{warning}");
    }
    request.ok()
}

pub fn reconfigure(server: &mut Server, config: Config) -> Result<(), SetError> {
    if config.dir != server.config.dir {
        crate::persistence::leave_directory(server)?;
    }
    let before = mem::replace(&mut server.config, config);
    for (done, part) in PARTS.iter().enumerate() {
        if let Err(error) = (part.reconfigure)(server, &before) {
            let refused = mem::replace(&mut server.config, before);
            for undoing in PARTS[..=done].iter().filter_map(|part| (part.reconfigure)(server, &refused).err()) {
                tracing::warn!("A CONFIG SET that failed could not be wholly undone: {undoing}");
            }
            return Err(error);
        }
    }
    Ok(())
}

pub(super) fn apply_to_host(server: &mut Server, before: &Config) -> Result<(), SetError> {
    let (config, host) = (&mut server.config, &mut server.host);
    host.process.set_log_level(config.loglevel);
    if config.dir != before.dir {
        config.dir = host.process.enter_directory(&config.dir).map_err(|error| SetError::failed("dir", error))?;
    }
    if config.maxclients > before.maxclients {
        host.process.allow_clients(config).map_err(|error| SetError::failed("maxclients", error))?;
    }
    if (config.http_port, &config.bind) != (before.http_port, &before.bind) {
        let directive = if config.http_port == before.http_port { "bind" } else { "http-port" };
        host.process.serve_http(config).map_err(|error| SetError::failed(directive, error))?;
    }
    host.network.listen(config).map_err(|error| {
        tracing::warn!("{error}");
        let unable = |directive| SetError::failed(directive, "Unable to listen on this port. Check server logs.");
        match (config.port == before.port, config.tls_port == before.tls_port) {
            (true, true) if config.cluster_external_port != before.cluster_external_port => {
                unable("cluster-external-port")
            }
            (true, true) => SetError::failed("bind", "Failed to bind to specified addresses."),
            (true, false) => unable("tls-port"),
            (false, _) => unable("port"),
        }
    })
}

pub(super) fn rewrite(server: &mut Server, request: &mut Request, with_defaults: bool) -> Outcome {
    let path = server.host.process.identity().config_file.as_ref();
    let path = path.ok_or(Error::fixed("ERR The server is running without a config file"))?;
    let files = server.host.disk.files();
    let replace = &[("user", server.acl.config_lines(&server.config))];
    let options = Rewrite { replace, included: &server.included, with_defaults };
    let rewritten = disk::read_file(files, path).and_then(|old| {
        disk::replace_file(files, path, &slotwise_config::rewrite(&old.unwrap_or_default(), &server.config, options))
    });
    rewritten.map_err(|error| Error::other(format_args!("Rewriting config file: {error}")))?;
    tracing::info!("CONFIG REWRITE executed with success.");
    request.ok()
}

fn resetstat(server: &mut Server, request: &mut Request) -> Outcome {
    PARTS.iter().for_each(|part| (part.reset_stats)(server));
    request.ok()
}
