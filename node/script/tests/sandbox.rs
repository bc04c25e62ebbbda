//! What scripts can't do. That they otherwise behave as in Redis is tested against one, in node/tests/scripting.

use slotwise_resp::Reply;
use slotwise_script::{Digest, Functions, Host, Limits, OnConflict, Scripts, Targets};

const LIMITS: Limits = Limits { memory_bytes: 8 << 20 };

/// Answers every command with its last argument, and loses patience after some polls.
struct Echo {
    polls_left: u32,
}

impl Host for Echo {
    fn call(&mut self, args: &[&[u8]], _: Targets, reply: &mut Reply) {
        reply.bulk(args[args.len() - 1]);
    }

    fn may_call(&mut self, _: &[&[u8]]) -> Option<bool> {
        Some(true)
    }

    fn poll(&mut self) -> Result<(), &'static str> {
        self.polls_left = self.polls_left.checked_sub(1).ok_or("ERR stopped")?;
        Ok(())
    }
}

/// The encoded reply, or the text of the error.
fn eval(scripts: &mut Scripts, code: &str) -> String {
    let mut reply = Reply::default();
    let run = scripts
        .compile(code.as_bytes(), LIMITS)
        .and_then(|script| script.run(&[], &[], LIMITS, &mut Echo { polls_left: 20 }));
    match run.and_then(|returned| returned.write(&mut reply)) {
        Ok(()) => String::from_utf8_lossy(reply.as_bytes()).into_owned(),
        Err(failure) => failure.text,
    }
}

/// Each script fails with this text, and leaves the VM fit for the next.
#[track_caller]
fn check_refused(expected: &str, codes: &[&str]) {
    let mut scripts = Scripts::default();
    for code in codes {
        let outcome = eval(&mut scripts, code);
        assert!(outcome.contains(expected), "{code} gave {outcome:.200}");
        assert_eq!(eval(&mut scripts, "return #redis.call('echo', ('x'):rep(100000))"), ":100000\r\n", "after {code}");
    }
}

#[test]
fn files_processes_and_the_debugger_are_out_of_reach() {
    for name in
        ["io", "os", "debug", "package", "require", "dofile", "loadfile", "print", "getfenv", "setfenv", "newproxy"]
    {
        check_refused(
            &format!("nonexistent global variable '{name}'"),
            &[&format!("return {name}"), &format!("return loadstring('return {name}')()")],
        );
    }
}

#[test]
fn bytecode_is_never_loaded() {
    check_refused(
        "binary chunk",
        &[
            "\x1bLua",
            "assert(loadstring(string.dump(function() end)))",
            "local code = {string.dump(function() end)} assert(load(function() return table.remove(code) end))",
        ],
    );
}

#[test]
fn nothing_shared_can_be_changed() {
    check_refused(
        "Attempt to modify a readonly table",
        &[
            "x = 1",
            "redis = 1",
            "string.rep = 1",
            "rawset(_G, 'x', 1)",
            "rawset(cjson, 'encode', 1)",
            "table.insert(math, 1)",
            "setmetatable(redis, {})",
            "getmetatable(_G).__index = {}",
            "getmetatable('').__index.rep = 1",
            "rawget(_G, 'string').rep = 1",
            "select(2, pairs(redis)).call = 1",
            "for _, library in pairs(_G) do if type(library) == 'table' and library ~= KEYS and library ~= ARGV then library.x = 1 end end",
            "loadstring('x = 1')()",
            "coroutine.wrap(function() x = 1 end)()",
        ],
    );
}

#[test]
fn settings_last_for_one_script() {
    let mut scripts = Scripts::default();
    eval(&mut scripts, "cjson.encode_number_precision(2) collectgarbage('stop')");
    assert_eq!(eval(&mut scripts, "return cjson.encode(1.2345)"), "$6\r\n1.2345\r\n");
    assert_eq!(eval(&mut scripts, "for i = 1, 200 do local s = ('x'):rep(100000) .. i end return 1"), ":1\r\n");
}

#[test]
fn a_script_cannot_catch_its_own_end() {
    check_refused(
        "ERR stopped",
        &[
            "while true do end",
            "while true do pcall(function() while true do end end) end",
            "while true do redis.pcall('ping') end",
            "while true do xpcall(function() while true do end end, function() while true do end end) end",
            "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
            "while true do pcall(coroutine.wrap(function() while true do end end)) end",
            "table.sort({1, 2}, function() while true do end end)",
        ],
    );
}

#[test]
fn memory_is_bounded() {
    check_refused(
        "not enough memory",
        &[
            "local s = 'x' while true do s = s .. s end",
            "local t = {} while true do t[#t + 1] = {1, 2, 3, 4, 5, 6, 7, 8} end",
            "return ('x'):rep(2 ^ 30)",
            "return cjson.decode('[' .. ('[],'):rep(500000) .. '1]')",
        ],
    );
}

#[test]
fn sharing_does_not_multiply_a_value_past_the_limit() {
    let shared = "local t = ('x'):rep(10000) for i = 1, 15 do t = {t, t, t, t} end";
    check_refused(
        "too large",
        &[&format!("{shared} return t"), &format!("{shared} cjson.encode(t)"), &format!("{shared} cmsgpack.pack(t)")],
    );
    check_refused(
        "larger than script-memory-limit",
        &["local s, t = ('x'):rep(100000), {} for i = 1, 1000 do t[i] = s end redis.call(unpack(t))"],
    );
}

#[test]
fn recursion_fits_in_half_of_a_main_threads_stack() {
    std::thread::Builder::new().stack_size(4 << 20).spawn(check_recursion).unwrap().join().unwrap();
}

fn check_recursion() {
    check_refused(
        "stack overflow",
        &["local function f() return 1 + f() end f()", "local function f() ('x'):gsub('.', f) end f()"],
    );
    check_refused("nest", &["cjson.decode(('['):rep(9999))", "cmsgpack.unpack(('\\145'):rep(9999))"]);
    check_refused("excessive nesting", &["cjson.encode_max_depth(2 ^ 30) local t = {} t.t = t cjson.encode(t)"]);
    check_refused("reached lua stack limit", &["local t = {} t[1] = t return t"]);
    check_refused("pattern too complex", &["string.find(('a'):rep(300000), ('a?'):rep(300000))"]);
    check_refused("too many results", &["unpack({}, 0, 2 ^ 31 - 1)", "unpack({}, -2 ^ 31, 2 ^ 31 - 1)"]);
}

#[test]
fn any_value_can_be_raised() {
    check_refused("ERR ", &["error({})", "error(nil)", "error(type)", "error(setmetatable({}, {__tostring = error}))"]);
}

#[test]
fn evaluated_scripts_make_way_and_loaded_ones_stay() {
    let mut scripts = Scripts::default();
    scripts.compile(b"return 'evaluated'", LIMITS).unwrap();
    scripts.compile(b"return 'loaded'", LIMITS).unwrap();
    scripts.load(b"return 'loaded'", LIMITS).unwrap();
    for number in 0..10_000 {
        scripts.compile(format!("return {number}").as_bytes(), LIMITS).unwrap();
    }
    assert!(scripts.get(&Digest::of(b"return 'evaluated'")).is_none());
    assert!(scripts.get(&Digest::of(b"return 'loaded'")).is_some());
}

#[test]
fn a_library_that_fails_to_load_changes_nothing() {
    let mut functions = Functions::default();
    assert_eq!(functions.vm_bytes(), 0);
    let mut load = |code: &str| {
        let source = format!("#!lua name=lib\n{code}");
        functions.load(source.as_bytes(), OnConflict::Replace, LIMITS, &mut || false).map_err(|failure| failure.text)
    };
    assert_eq!(load("redis.register_function('f', function() return math.max(1, 2) end)").as_deref(), Ok("lib"));
    assert_eq!(
        load("redis.register_function('g', function() end) while true do end").unwrap_err(),
        "ERR Error registering functions: ERR FUNCTION LOAD timeout"
    );
    assert!(functions.get(b"g").is_none());
    let mut reply = Reply::default();
    let returned = functions.get(b"F").unwrap().run(&[], &[], LIMITS, &mut Echo { polls_left: 1 });
    returned.unwrap().write(&mut reply).unwrap();
    assert_eq!(reply.as_bytes(), b":2\r\n");
}
