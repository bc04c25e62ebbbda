//! The forms of every data command.
//!
//! In a pattern, a word in lower case stands for a random argument of that kind (see `words`), and any other for itself.
//! `[ a ]` is optional, `{ a }` comes once or more, and `( a | b )` is one of several.

use self::Agreement::{AnyOrder, Iteration, Kind, Near, Popped, Sample};

/// What the two replies must have in common.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Agreement {
    Bytes,
    /// The same elements, and in the same order where Redis keeps one.
    AnyOrder,
    /// The same but for numbers that the clock moves, by less than this much.
    Near(i64),
    /// Only errors must be equal; other replies must be of one kind.
    Kind,
    /// As many random elements, all from the collection.
    Sample,
    /// As many random members, which are then taken out of Redis's set.
    Popped,
    /// The same elements after following the cursor, which is this argument, to its end.
    Iteration(usize),
}

pub struct Form {
    pub pattern: &'static str,
    pub agreement: Agreement,
    pub weight: usize,
    /// A small number in the wrong place could make the outcome depend on the clock.
    pub is_timed: bool,
}

pub type Family = &'static [Form];

const fn form(pattern: &'static str) -> Form {
    Form { pattern, agreement: Agreement::Bytes, weight: 1, is_timed: false }
}

impl Form {
    const fn agrees(self, agreement: Agreement) -> Form {
        Form { agreement, ..self }
    }

    const fn times(self, weight: usize) -> Form {
        Form { weight, ..self }
    }

    const fn timed(self) -> Form {
        Form { is_timed: true, ..self }
    }

    /// As the command table spells it: `get`, or `object|encoding`.
    pub fn name(&self) -> String {
        let words = if matches!(self.pattern.split(' ').next(), Some("OBJECT" | "XGROUP" | "XINFO")) { 2 } else { 1 };
        self.pattern.split(' ').take(words).collect::<Vec<_>>().join("|").to_lowercase()
    }
}

pub const ALL: &[Family] =
    &[KEYS, STRINGS, BITMAPS, HYPERLOGLOGS, LISTS, HASHES, SETS, SORTED_SETS, PLACES, STREAMS, SORTING];

/// Commands that Redis counts among those for data, but that have no form here.
pub const LEFT_OUT: &[(&str, &str)] = &[
    ("migrate", "needs a second server"),
    ("wait", "needs replicas"),
    ("waitaof", "needs an append-only file"),
    ("object|help", "is in our own words"),
    ("xgroup|help", "is in our own words"),
    ("xinfo|help", "is in our own words"),
    ("pfselftest", "takes no input, and seconds of time"),
];

const SECONDS: Agreement = Near(600);
const MILLISECONDS: Agreement = Near(600_000);

pub const KEYS: Family = &[
    form("DEL { key }"),
    form("UNLINK key"),
    form("EXISTS { key }"),
    form("TOUCH { key }"),
    form("TYPE key"),
    form("RENAME key key"),
    form("RENAMENX key key"),
    form("COPY key key [ DB db ] [ REPLACE ]"),
    form("MOVE key db"),
    form("KEYS glob").agrees(AnyOrder),
    form("RANDOMKEY").agrees(Kind),
    form("SCAN 0 [ MATCH glob ] [ COUNT count ] [ TYPE type ]").agrees(Iteration(1)),
    form("DBSIZE"),
    form("SWAPDB db db"),
    form("DUMP key").agrees(Kind),
    form("RESTORE key ( 0 | duration ) payload [ REPLACE ] [ IDLETIME 0 | FREQ 0 ]").timed(),
    form("RESTORE key unix-ms payload ABSTTL [ REPLACE ]").timed(),
    form("OBJECT ENCODING key").agrees(Kind),
    form("OBJECT REFCOUNT key").agrees(Kind),
    form("OBJECT IDLETIME key").agrees(Kind),
    form("OBJECT FREQ key"),
    form("EXPIRE key duration [ NX | XX ] [ GT | LT ]").timed(),
    form("PEXPIRE key duration [ NX | XX | GT | LT ]").timed(),
    form("EXPIREAT key unix-s [ NX | XX | GT | LT ]").timed(),
    form("PEXPIREAT key unix-ms [ NX | XX | GT | LT ]").timed(),
    form("PERSIST key"),
    form("TTL key").agrees(SECONDS),
    form("PTTL key").agrees(MILLISECONDS),
    form("EXPIRETIME key").agrees(SECONDS),
    form("PEXPIRETIME key").agrees(MILLISECONDS),
];

/// Keeps keys of every type coming, for the commands that take any.
pub const FILLERS: Family = &[
    form("SET string value").times(2),
    form("RPUSH list { item }").times(2),
    form("HSET hash { item value }").times(2),
    form("SADD set { item }").times(2),
    form("ZADD zset { score item }").times(2),
    form("XADD stream new-id item value").times(2),
];

pub const STRINGS: Family = &[
    form("SET string value [ NX | XX ] [ GET ] [ EX duration | PX duration | EXAT unix-s | PXAT unix-ms | KEEPTTL ]")
        .timed()
        .times(3),
    form("SETNX string value"),
    form("SETEX string duration value").timed(),
    form("PSETEX string duration value").timed(),
    form("MSET { string value }"),
    form("MSETNX { string value }"),
    form("GET string"),
    form("MGET { string }"),
    form("GETSET string value"),
    form("GETDEL string"),
    form("GETEX string [ EX duration | PX duration | EXAT unix-s | PXAT unix-ms | PERSIST ]").timed(),
    form("PTTL string").agrees(MILLISECONDS),
    form("STRLEN string"),
    form("APPEND string value"),
    form("GETRANGE string index index"),
    form("SUBSTR string index index"),
    form("SETRANGE string count value"),
    form("INCR string"),
    form("DECR string"),
    form("INCRBY string integer"),
    form("DECRBY string integer"),
    form("INCRBYFLOAT string score"),
    form("LCS string string [ LEN | IDX ] [ MINMATCHLEN count ] [ WITHMATCHLEN ]"),
];

pub const BITMAPS: Family = &[
    form("SETBIT string bit-offset ( 0 | 1 )"),
    form("GETBIT string bit-offset"),
    form("BITCOUNT string [ index index [ BYTE | BIT ] ]"),
    form("BITPOS string ( 0 | 1 ) [ index [ index [ BYTE | BIT ] ] ]"),
    form("BITOP ( AND | OR | XOR | NOT ) string { string }"),
    form(
        "BITFIELD string { ( GET width field-offset | SET width field-offset integer | INCRBY width field-offset integer \
         | OVERFLOW ( WRAP | SAT | FAIL ) ) }",
    )
    .times(2),
    form("BITFIELD_RO string { GET width field-offset }"),
];

pub const HYPERLOGLOGS: Family = &[
    form("PFADD hll [ { unique } { unique } { unique } ]").times(12),
    form("PFCOUNT { hll }").times(2),
    form("PFMERGE hll [ { hll } ]"),
    form("PFDEBUG ( GETREG | DECODE | ENCODING | ENCODING | TODENSE ) hll"),
    form("GET hll"),
];

pub const LISTS: Family = &[
    form("LPUSH list { item }").times(4),
    form("RPUSH list { item }").times(4),
    form("LPUSHX list { item }"),
    form("RPUSHX list { item }"),
    form("LINSERT list ( BEFORE | AFTER ) item item"),
    form("LSET list index item"),
    form("LREM list index item"),
    form("LTRIM list ( 0 | 1 | index ) ( -1 | -2 | index )"),
    form("LLEN list"),
    form("LINDEX list index"),
    form("LRANGE list index index").times(2),
    form("LPOS list item [ RANK index ] [ COUNT count ] [ MAXLEN count ]").times(2),
    form("LPOP list [ count ]"),
    form("RPOP list [ count ]"),
    form("BLPOP { list } timeout"),
    form("BRPOP { list } timeout"),
    form("LMPOP ( 1 list | 2 list list ) ( LEFT | RIGHT ) [ COUNT count ]"),
    form("BLMPOP timeout ( 1 list | 2 list list ) ( LEFT | RIGHT ) [ COUNT count ]"),
    form("LMOVE list list ( LEFT | RIGHT ) ( LEFT | RIGHT )"),
    form("BLMOVE list list ( LEFT | RIGHT ) ( LEFT | RIGHT ) timeout"),
    form("RPOPLPUSH list list"),
    form("BRPOPLPUSH list list timeout"),
];

pub const HASHES: Family = &[
    form("HSET hash { item value }").times(2),
    form("HMSET hash { item value }"),
    form("HSETNX hash item value"),
    form("HINCRBY hash item integer"),
    form("HINCRBYFLOAT hash item score"),
    form("HDEL hash { item }").times(2),
    form("HGET hash item"),
    form("HMGET hash { item }"),
    form("HEXISTS hash item"),
    form("HSTRLEN hash item"),
    form("HLEN hash"),
    form("HKEYS hash").agrees(AnyOrder),
    form("HVALS hash").agrees(AnyOrder),
    form("HGETALL hash").agrees(AnyOrder),
    form("HRANDFIELD hash [ index [ WITHVALUES ] ]").agrees(Sample),
    form("HSCAN hash 0 [ MATCH glob ] [ COUNT count ]").agrees(Iteration(2)),
    form("OBJECT ENCODING hash"),
    form("DEL hash"),
];

pub const SETS: Family = &[
    form("SADD set { item }").times(4),
    form("SADD set { integer }").times(3),
    form("SREM set { item }"),
    form("SMOVE set set item"),
    form("SPOP set [ count ]").agrees(Popped),
    form("SCARD set"),
    form("SISMEMBER set item"),
    form("SMISMEMBER set { item }"),
    form("SMEMBERS set").agrees(AnyOrder),
    form("SRANDMEMBER set [ index ]").agrees(Sample),
    form("SSCAN set 0 [ MATCH glob ] [ COUNT count ]").agrees(Iteration(2)),
    form("SUNION { set }").agrees(AnyOrder),
    form("SINTER { set }").agrees(AnyOrder),
    form("SDIFF { set }").agrees(AnyOrder),
    form("SUNIONSTORE set { set }"),
    form("SINTERSTORE set { set }"),
    form("SDIFFSTORE set { set }"),
    form("SINTERCARD ( 1 set | 2 set set ) [ LIMIT count ]"),
    form("OBJECT ENCODING set"),
];

pub const SORTED_SETS: Family = &[
    form("ZADD zset { score item }").times(8),
    form("ZADD zset [ NX | XX ] [ GT | LT ] [ CH ] ( INCR score item | { score item } )").times(3),
    form("ZADD lex { 0 item }").times(2),
    form("SADD set { item }"),
    form("ZINCRBY zset score item"),
    form("ZREM zset { item }"),
    form("ZCARD zset"),
    form("ZSCORE zset item"),
    form("ZMSCORE zset { item }"),
    form("ZRANK zset item [ WITHSCORE ]"),
    form("ZREVRANK zset item [ WITHSCORE ]"),
    form("ZRANDMEMBER zset [ index [ WITHSCORES ] ]").agrees(Sample),
    form("ZSCAN zset 0 [ MATCH glob ] [ COUNT count ]").agrees(Iteration(2)),
    form("ZRANGE zset ( index index | bound bound BYSCORE ) [ REV ] [ LIMIT count index ] [ WITHSCORES ]").times(2),
    form("ZRANGE lex lex-bound lex-bound BYLEX [ REV ] [ LIMIT index index ]"),
    form("ZREVRANGE zset index index [ WITHSCORES ]"),
    form("ZRANGEBYSCORE zset bound bound [ WITHSCORES ] [ LIMIT index index ]"),
    form("ZREVRANGEBYSCORE zset bound bound [ WITHSCORES ] [ LIMIT count index ]"),
    form("ZRANGEBYLEX lex lex-bound lex-bound [ LIMIT count index ]"),
    form("ZREVRANGEBYLEX lex lex-bound lex-bound [ LIMIT count index ]"),
    form(
        "ZRANGESTORE zset ( zset index index | zset bound bound BYSCORE | lex lex-bound lex-bound BYLEX ) [ REV ] [ LIMIT count index ]",
    ),
    form("ZCOUNT zset bound bound"),
    form("ZLEXCOUNT lex lex-bound lex-bound"),
    form("ZREMRANGEBYRANK zset index index"),
    form("ZREMRANGEBYSCORE zset bound bound"),
    form("ZREMRANGEBYLEX lex lex-bound lex-bound"),
    form("ZPOPMIN zset [ count ]"),
    form("ZPOPMAX zset [ count ]"),
    form("BZPOPMIN { zset } timeout"),
    form("BZPOPMAX { zset } timeout"),
    form("ZMPOP ( 1 zset | 2 zset zset ) ( MIN | MAX ) [ COUNT count ]"),
    form("BZMPOP timeout ( 1 zset | 2 zset zset ) ( MIN | MAX ) [ COUNT count ]"),
    form("ZUNION 3 zset zset ( zset | set ) [ WEIGHTS score score score ] [ AGGREGATE aggregate ] [ WITHSCORES ]"),
    form("ZINTER 2 zset ( zset | set ) [ WEIGHTS score score ] [ AGGREGATE aggregate ] [ WITHSCORES ]"),
    form("ZDIFF ( 1 | 2 set | 2 zset | 3 zset zset ) zset [ WITHSCORES ]"),
    form("ZUNIONSTORE zset 2 zset ( zset | set ) [ WEIGHTS score score ] [ AGGREGATE aggregate ]"),
    form("ZINTERSTORE zset 2 zset ( zset | set ) [ WEIGHTS score score ] [ AGGREGATE aggregate ]"),
    form("ZDIFFSTORE zset 2 zset ( zset | set )"),
    form("ZINTERCARD 2 zset ( zset | set ) [ LIMIT count ]"),
    form("OBJECT ENCODING zset"),
];

pub const PLACES: Family = &[
    form("GEOADD geo [ NX | XX ] [ CH ] { longitude latitude item }").times(6),
    form("GEOPOS geo [ { item } ]"),
    form("GEOHASH geo [ { item } ]"),
    form("GEODIST geo item item [ unit ]"),
    form(
        "GEOSEARCH geo ( FROMMEMBER item | FROMLONLAT longitude latitude ) ( BYRADIUS length unit | BYBOX length length unit ) \
         [ ASC | DESC ] [ COUNT count [ ANY ] ] [ WITHCOORD ] [ WITHDIST ] [ WITHHASH ]",
    )
    .times(3),
    form(
        "GEOSEARCHSTORE found geo ( FROMMEMBER item | FROMLONLAT longitude latitude ) \
         ( BYRADIUS length unit | BYBOX length length unit ) [ ASC | DESC ] [ COUNT count ] [ STOREDIST ]",
    ),
    form("GEORADIUS geo longitude latitude length unit [ COUNT count ] [ ASC | DESC ] [ WITHDIST | STORE found | STOREDIST found ]"),
    form("GEORADIUS_RO geo longitude latitude length unit [ WITHCOORD ] [ WITHHASH ] [ COUNT count [ ANY ] ] [ DESC ]"),
    form("GEORADIUSBYMEMBER geo item length unit [ COUNT count ] [ ASC | DESC ] [ WITHDIST | STORE found | STOREDIST found ]"),
    form("GEORADIUSBYMEMBER_RO geo item length unit [ WITHCOORD ] [ WITHDIST ] [ COUNT count ] [ ASC ]"),
    form("ZRANGE found 0 -1 WITHSCORES"),
];

pub const STREAMS: Family = &[
    form("XADD stream new-id { item value }").times(6),
    form("XADD stream [ NOMKSTREAM ] [ MAXLEN [ = ] count | MINID id | MAXLEN ~ count [ LIMIT count ] ] new-id item value"),
    form("XTRIM stream ( MAXLEN [ = ] count | MINID [ = ] id | ( MAXLEN ~ count | MINID ~ id ) [ LIMIT count ] )"),
    form("XDEL stream { id }"),
    form("XLEN stream"),
    form("XRANGE stream id-bound id-bound [ COUNT count ]"),
    form("XREVRANGE stream id-bound id-bound [ COUNT count ]"),
    form("XREAD [ COUNT count ] [ BLOCK count ] STREAMS ( stream | stream stream id ) ( id | $ | 0 )"),
    form("XSETID stream id [ ENTRIESADDED bit-offset ] [ MAXDELETEDID id ]"),
    form("XGROUP CREATE stream group ( id | $ | 0 ) [ MKSTREAM ] [ ENTRIESREAD count ]").times(2),
    form("XGROUP SETID stream group ( id | $ | 0 ) [ ENTRIESREAD count ]"),
    form("XGROUP DESTROY stream group"),
    form("XGROUP CREATECONSUMER stream group consumer"),
    form("XGROUP DELCONSUMER stream group consumer"),
    form("XREADGROUP GROUP group consumer [ COUNT count ] [ BLOCK count ] [ NOACK ] STREAMS stream ( > | > | id | 0 )").times(4),
    form("XACK stream group { id }"),
    form("XPENDING stream group [ [ IDLE ( 0 | duration ) ] id-bound id-bound count [ consumer ] ]").timed().agrees(MILLISECONDS),
    form("XCLAIM stream group consumer ( 0 | 0 | duration ) { id } [ IDLE 0 ] [ RETRYCOUNT count ] [ FORCE ] [ JUSTID ] [ LASTID id ]")
        .timed()
        .times(2),
    form("XAUTOCLAIM stream group consumer ( 0 | 0 | duration ) id-bound [ COUNT count ] [ JUSTID ]").timed(),
    form("XINFO STREAM stream [ FULL [ COUNT count ] ]").agrees(MILLISECONDS),
    form("XINFO GROUPS stream"),
    form("XINFO CONSUMERS stream group").agrees(MILLISECONDS),
];

pub const SORTING: Family = &[
    form("RPUSH list { integer }"),
    form("LTRIM list -9 -1"),
    form("SADD set { integer }"),
    form("ZADD zset { score item }"),
    form("MSET { weight score }"),
    form("HSET record ( F | G ) value"),
    form("DEL ( list | set | zset | weight )"),
    form("SORT ( list | set | zset ) [ BY lookup ] [ LIMIT index index ] [ { GET lookup } ] [ ASC | DESC ] [ ALPHA ] [ STORE list ]")
        .times(5),
    form("SORT_RO ( list | set | zset ) [ BY lookup ] [ LIMIT index index ] [ GET lookup ] [ DESC ] [ ALPHA ]").times(2),
];
