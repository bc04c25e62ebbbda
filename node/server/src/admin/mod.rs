//! Commands about the server itself.

mod config;
mod databases;
mod debug;
mod tls;

use slotwise_commands::{Error, Outcome, Spec, commands};

pub use self::config::reconfigure;
use crate::dispatch::{Handler, Request};
use crate::info::{self, Info, Section};
use crate::part::Part;
use crate::{REDIS_VERSION, Server, VERSION};

pub const PART: Part = Part {
    commands: &[COMMANDS, config::COMMANDS, databases::COMMANDS, debug::COMMANDS],
    info: describe,
    reconfigure: config::apply_to_host,
    debug: debug::run_own,
    ..Part::IDLE
};

const COMMANDS: &[Spec<Handler>] = commands! { Server;
    "info" -1 => info::info, [LOADING STALE SENTINEL], "[section ...]", "Describes the server, and gives its statistics.",
        acl [DANGEROUS], tips ["nondeterministic_output", "request_policy:all_shards", "response_policy:special"];
    "time" 1 => time, [LOADING STALE FAST], "", "Gives the Unix time, as seconds and microseconds.",
        tips ["nondeterministic_output"];
    "lolwut" -1 => lolwut, [READONLY FAST], "[VERSION version]", "Names the server and its version.";
    "module|list" 2 => list_modules, [ADMIN NOSCRIPT], "", "Lists the modules, of which there are none.",
        tips ["nondeterministic_output_order"];
    "module|load" -3 => refuse_module, [ADMIN NOSCRIPT NO_ASYNC_LOADING], "path [arg ...]", "Is not supported.";
    "module|loadex" -3 => refuse_module, [ADMIN NOSCRIPT NO_ASYNC_LOADING], "path [arg ...]", "Is not supported.";
    "module|unload" 3 => refuse_module, [ADMIN NOSCRIPT NO_ASYNC_LOADING], "name", "Is not supported.";
};

impl Server {
    pub(crate) fn mode(&self) -> &'static str {
        match self.sentinel {
            Some(_) => "sentinel",
            None if self.config.cluster_enabled => "cluster",
            None => "standalone",
        }
    }
}

fn time(server: &mut Server, request: &mut Request) -> Outcome {
    let micros = server.scripting.frozen_unix_us().unwrap_or_else(|| server.time.unix_us());
    request.reply.array(2);
    [micros / 1_000_000, micros % 1_000_000].into_iter().for_each(|part| request.reply.bulk_integer(part));
    Ok(())
}

fn lolwut(_: &mut Server, request: &mut Request) -> Outcome {
    request.reply.verbatim(b"txt", format!("slotwise {VERSION}, answering as Redis ver. {REDIS_VERSION}\n"));
    Ok(())
}

fn list_modules(_: &mut Server, request: &mut Request) -> Outcome {
    request.reply.array(0);
    Ok(())
}

fn refuse_module(_: &mut Server, _: &mut Request) -> Outcome {
    Err(Error::fixed("ERR modules are not supported"))
}

fn describe(server: &Server, section: Section, info: &mut Info) {
    match section {
        Section::Server => describe_process(server, info),
        Section::Cpu => {
            let cpu = server.host.process.cpu_usage();
            let times = [
                ("sys", cpu.system),
                ("user", cpu.user),
                ("sys_children", Default::default()),
                ("user_children", Default::default()),
                ("sys_main_thread", cpu.command_thread_system),
                ("user_main_thread", cpu.command_thread_user),
            ];
            for (name, time) in times {
                info.field(format_args!("used_cpu_{name}"), format_args!("{:.6}", time.as_secs_f64()));
            }
        }
        Section::Cluster => info.flag("cluster_enabled", server.config.cluster_enabled),
        Section::Keyspace => databases::describe(server, info),
        _ => {}
    }
}

fn describe_process(server: &Server, info: &mut Info) {
    let identity = server.host.process.identity();
    let uptime_seconds = server.time.now.since(server.stats.started).as_secs();
    info.field("redis_version", REDIS_VERSION);
    info.field("slotwise_version", VERSION);
    info.field("redis_mode", server.mode());
    info.field("os", &identity.os);
    info.field("arch_bits", usize::BITS);
    info.field("process_id", identity.pid);
    info.field("process_supervised", if identity.is_supervised { "systemd" } else { "no" });
    info.field("run_id", &server.run_id);
    info.field("tcp_port", if server.config.port == 0 { server.config.tls_port } else { server.config.port });
    info.field("server_time_usec", server.time.unix_us());
    info.field("uptime_in_seconds", uptime_seconds);
    info.field("uptime_in_days", uptime_seconds / (24 * 60 * 60));
    info.field("hz", server.config.hz);
    info.field("configured_hz", server.config.hz);
    info.field("executable", identity.executable.display());
    info.field("config_file", identity.config_file.clone().unwrap_or_default().display());
    info.field("io_threads_active", 0);
    tls::describe(server, info);
}
