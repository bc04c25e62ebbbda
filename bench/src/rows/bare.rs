//! The limit of the cpu rows: a server that only parses requests and gives a fixed reply. The rest is the kernel's.

use std::io::{ErrorKind, Read, Write};
use std::net::Ipv4Addr;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};
use slotwise_resp::{Limits, Parsed, RequestParser};

use super::{Manner, Row};
use crate::report::Figure;
use crate::subject::{GET, MILLION, SET, Subject, cpu_seconds, join, load, send, thread_seconds};

const LISTENER: Token = Token(usize::MAX);
const VALUE: &[u8] = b"$32\r\nxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx\r\n";

pub fn rows() -> Vec<Row> {
    let row = |name, command, reply, pipeline, requests| {
        Row::new(name, move |subject| measure(subject, command, reply, pipeline, requests)).manner(Manner::OursAlone)
    };
    vec![
        row("bare-get", GET, VALUE, 32, 1_500_000),
        row("bare-get-single", GET, VALUE, 1, 100_000),
        row("bare-set-single", SET, b"+OK\r\n", 1, 100_000),
    ]
}

fn measure(subject: &Subject, command: &str, reply: &[u8], pipeline: u32, requests: u64) -> Result<Vec<Figure>> {
    let (server, requests) = (subject.with_strings()?, subject.scaled(requests));
    let line = format!("-c {} -P {pipeline} -r {} {command}", subject.connections, subject.scaled(MILLION));
    let before = cpu_seconds(server.pid())?;
    load(server, requests, &line)?;
    let seconds = cpu_seconds(server.pid())? - before;

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0).into())?;
    let (port, before) = (listener.local_addr()?.port(), own_seconds()?);
    thread::scope(|scope| {
        let client = scope.spawn(|| send(port, requests, &line));
        serve(listener, reply, || client.is_finished()).and(join(client))
    })?;
    let bare_seconds = own_seconds()? - before;
    Ok(vec![
        Figure::gain("a bare server: thousands a CPU-second", requests as f64 / bare_seconds / 1000.0),
        Figure::gain("the node's rate over that", bare_seconds / seconds),
    ])
}

fn own_seconds() -> Result<f64> {
    thread_seconds(Path::new("/proc/thread-self"))
}

fn serve(mut listener: TcpListener, reply: &[u8], is_over: impl Fn() -> bool) -> Result<()> {
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(1024));
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
    let mut streams: Vec<TcpStream> = Vec::new();
    let (mut buffer, mut output) = (vec![0; 64 * 1024], Vec::new());
    while !is_over() {
        poll.poll(&mut events, Some(Duration::from_millis(100)))?;
        for event in &events {
            while event.token() == LISTENER
                && let Ok((mut stream, _)) = listener.accept()
            {
                stream.set_nodelay(true)?;
                poll.registry().register(&mut stream, Token(streams.len()), Interest::READABLE)?;
                streams.push(stream);
            }
            let Some(stream) = streams.get_mut(event.token().0) else { continue };
            let len = match stream.read(&mut buffer) {
                Err(error) if [ErrorKind::WouldBlock, ErrorKind::ConnectionReset].contains(&error.kind()) => 0,
                len => len?,
            };
            output.clear();
            (0..count_requests(&buffer[..len])?).for_each(|_| output.extend_from_slice(reply));
            // At the end the client leaves with requests unanswered.
            _ = stream.write_all(&output);
        }
    }
    Ok(())
}

/// On loopback, what the client writes at once arrives at once.
fn count_requests(mut input: &[u8]) -> Result<usize> {
    let (mut parser, mut args, mut count) = (RequestParser::default(), Vec::new(), 0);
    while let Parsed::Array { len } = parser.parse(input, &mut args, &Limits::new(usize::MAX))? {
        args.clear();
        (input, count) = (&input[len..], count + 1);
    }
    ensure!(input.is_empty(), "the bare server read a part of a request");
    Ok(count)
}
