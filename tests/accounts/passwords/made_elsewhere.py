"""Hashes as other programs wrote them, most with the cost turned down. Never edit one."""

# ruff: noqa: E501

PASSWORD = "naïve café"
# The 72nd byte is the first half of a letter.
LONG_PASSWORD = "é" * 35 + "aé and then some"

OF_PASSWORD = {
    # Werkzeug 3.1.9, generate_password_hash()
    "werkzeug-default": "scrypt:32768:8:1$GZCERbzYX0xDVyE8$ae2dce1df6e6ef8b563245966b84ec1261b2b0c415586328959e0c0d328fd1d8f083c565aaf709248a6ec36220005974482743b1173e930565bab4954f07f5ef",
    "werkzeug-scrypt": "scrypt:1024:8:2$PorAfyHJM5KNnlDc$f05065d118c116d3bf78b3d3dc79604e0b843904c9a9eb33bd51da4b74a476a8f17397223cf981033066cb9fe222e1c922d3bf9612529874a52d553bf799414f",
    "werkzeug-sha1": "pbkdf2:sha1:1000$tB6KAoMdC6WX1m5O$0544e1e69864b39c71d6a003b04b32c247df441b",
    "werkzeug-sha256": "pbkdf2:sha256:1000$pxu8bDqSAVoPPBlN$51015fbe89b233c6047ee6519a3cc5e7d500ba44c972643b48072e2797f9ab3d",
    "werkzeug-sha512": "pbkdf2:sha512:1000$gZjl6j6mn8mdATDT$685d384b97ec97c52b7e5cd009f7f0063704b3e3c1c05a00340782ab90e79e9df3de057b8bb697711b4fac39aa0e0d53a15eff0f8ca8016163718ca445594eed",
    "werkzeug-md5": "pbkdf2:md5:1000$L66GQiDE0Hzu2LMM$dab0f181efb509b56664958d40d63c91",
    "werkzeug-blake2s": "pbkdf2:blake2s:1000$nCZ0k0pCvYBxNFiF$44e9fe12176b53e09ec4992506788801fa0b4702695d6071c09bbdef3402a944",
    "werkzeug-SHA-256": "pbkdf2:SHA-256:1000$r7d8ojyGc86mNsTv$4e671d06f2cdfec7c8c7ee842ecf83414e0886cb8cb12245c8e9b3999bbf84b0",
    # Werkzeug 2.2.3
    "werkzeug-hmac-md5": "md5$J168m2Twi9dGhvRO$32e81391090f5d879d23b64280580028",
    "werkzeug-hmac-sha1": "sha1$lOXlA5xNK9lVVU8K$d4e981a1c722d1ef6f99b7f2855137bafe128ef0",
    "werkzeug-hmac-sha256": "sha256$FtEwyeDweyXxwUEE$8cb1a5a5d754dadb2faf606083147eaf89d316a72cf659fc670cc989f4638f4d",
    "werkzeug-hmac-sha3_256": "sha3_256$EGx1BrViP53ieM9p$4e829dec90f74d002624eecc4cc97e5b551dd2ca60e22d14a49fdd60c1e1032a",
    "werkzeug-hmac-blake2b": "blake2b$FssktGb9UIAjsKC8$26b7204cbdd2a0ba411b1b174a0de1ed635c766edb670f410b388d6ab4344f3beaf29cda03f6a914725f845dee6fd58babe36a923df79d50e498864efea4d256",
    # Django 4.2.30
    "django-md5": "md5$0cIhibiSyDOGgki5R8D6oV$e83f33ca51caa0ed3029cff498b7fafe",
    "django-sha1": "sha1$BcEJEOedVjkWIsq1c5cqLc$e3996dc34b02164883ea32dd046bf48b4b5033bc",
    # passlib 1.7.4 with bcrypt 4.0.1
    "passlib-sha512_crypt": "$6$rounds=1000$epIUBh96FtzAVFzk$H.T.eX/TsWwndZVezI5NtY9iIy4ZSUTARIJTtMm2SkTSg3C46hv4ij2e0UykZYZATClqPs.JDuJIYS081cZ1R1",
    "passlib-implicit-rounds": "$6$54rEID04/lozby0Q$JnUhFe/Nc4aPOWKLwD3iwkCOSM7Y8yUW/AwVjXNjfQR7fHty0LvJ0gYdFXX4O.SGtBgLjT7OyLaNBoWHRg77g1",
    "passlib-sha256_crypt": "$5$rounds=1000$Qt99MhwDQFJ0MhGA$kKNBCiUZwfPYpRV2yyyp2lf0TDfmYOOhaU8evRWiZ09",
    "passlib-pbkdf2_sha1": "$pbkdf2$1000$ce4dQ2hNqTWGEKLUOgdACA$OZ4R8Ovt6l2L7nym6OIlog5es4o",
    "passlib-pbkdf2_sha256": "$pbkdf2-sha256$1000$8L53TqnVOqdUSmmt1do7Rw$IntHjZw7ACC1fpPZLgzvV2oBySl.NXoy/UMGMosyyok",
    "passlib-pbkdf2_sha512": "$pbkdf2-sha512$1000$MkbIeU/pXWstpVSK8Z4zpg$b0HJ9Kc4ljSKa.1m.20drM7/d9G3ekZ5/Exrj1zZCZG5cW8fpWDtlPcORGwZ4.quHUQLWDasggyYlfRdpxG/cA",
    "passlib-bcrypt_sha256-v1": "$bcrypt-sha256$2b,4$Z71XDrJ0lB82GHKZ5A2F6u$jxWfmg9WtsJTkgT.TwCG2gjMYgp3W7i",
    "passlib-bcrypt_sha256-v1-2a": "$bcrypt-sha256$2a,4$FaJk5C44EwldYcb4fhFHuO$vCAL1xPR5L7tbhXD0u3YYOEiKRf3y/6",
    "passlib-bcrypt_sha256-v2": "$bcrypt-sha256$v=2,t=2b,r=4$CVE.Dij.q/Vem/obBGKA1e$S2lUVrZAzNYsY2eP2RtmxinvrHKooHi",
    "passlib-scrypt": "$scrypt$ln=8,r=8,p=1$sjZGiHFuLWVsLYWwFsL4fw$hzcvhN2Q0YcTUXw8v57Ak9GLYz5pgiDQsBdRPuTl0wA",
    "passlib-argon2": "$argon2id$v=19$m=64,t=1,p=4$eW9NyXmP0dp7zzmH8J6z9g$189Cr6AzzuKb0bw3OQpgifeXyszxbo4Rn8d3BgtJ5Bk",
    "passlib-bcrypt": "$2b$04$XrCtapiU3yIyXF7sr5BN7OqyWNgNzx6r5foCC/gGLJZlapuU1FrX6",
    # pwdlib 0.4.2
    "pwdlib-bcrypt": "$2b$04$nh1/6Bokzu7FyfeFJB8GtO1SmiSRDTbbSopl5rYdA2ps0NZzTt0w.",
    # Django 5.2.20 with bcrypt 4.0.1
    "django-argon2": "argon2$argon2id$v=19$m=64,t=2,p=8$WDI1RFRFbTZiWXEzMEM2clJGbGVSZg$dmmQPr+M5nhXFhMFx51y3UlAiQzrbmUtagT5IB243nc",
    "django-bcrypt": "bcrypt$$2b$04$vKby8i9D9hcLuuk5iZkii.7NF771mOMnOnDPb7jq6AXdZ07uvBzeG",
    "django-bcrypt_sha256": "bcrypt_sha256$$2b$04$BYVmkVE96ssUY5zR44Dw1uU4v4rOzQwnlTdGMxfmbBO.SeSuxffKa",
    "django-scrypt": "scrypt$256$GkMkg0KTh9Hhb8D8W4ffMk$8$5$SD0xpuLC+afoKXtTvGB/GYZy4E1DC55p0ouDI6sYQpwV4YF9orjQcHUQvibCStksCClIHNGVDkq0a8a448i0OQ==",
    "django-pbkdf2_sha256": "pbkdf2_sha256$1000$onJbe9SYfY96D4ppSB5eyi$Fy8BS5p38HLdjPqNy4G1olZSjhrJ9WUUVvD5mjyd7fg=",
    "django-pbkdf2_sha1": "pbkdf2_sha1$1000$v2vI38qN937jizlc83WrJd$OkTthDRinH+z/qHvN2YoRSzfkKA=",
    # PasswordHasher of ASP.NET Core 10.0.0. Its private HashPasswordV3 was given the two older PRFs.
    "identity-v2": "AKbpXjsT2Pnm8ihvKUQtcAg60zQ7VjkslN4MEqA1i/WcGC3KtqUYe1IbXQO+falRVg==",
    "identity-v3-sha1": "AQAAAAAAACcQAAAAEMabEaUVDpX2CcWuAIZ0MLMtPcLEHV6/wLzEtO+bHvXbs83wndbNugF+09waduWxRQ==",
    "identity-v3-sha256": "AQAAAAEAACcQAAAAEO4e6dNhLfYn080I2Hm/viklMnXl0Bcc/DDQEo/XrM4/4IkrqR+Q/HBTeH5oa8WV3w==",
    "identity-v3-sha512": "AQAAAAIAAYagAAAAECNrjtArY0h4D17laoEQtSjHTOJ0+eQv9/J8/1gC5iKDtLAQEdCX3IJWktJf10ADgQ==",
    # PHP 8.2.37, password_hash()
    "php-bcrypt": "$2y$04$kfG9AyUgFCRhYn18cnOdS.BXTlUtk48UFYIbsYvovbvfumU/Lfd5m",
    "php-argon2id": "$argon2id$v=19$m=64,t=4,p=1$U0huT0VkbnJpNUhOeHc3Nw$pnw2Wkwud/EK4V0yMk2YVstW8dJxj7ivKwndZmKn0Uk",
    "php-argon2i": "$argon2i$v=19$m=64,t=4,p=1$T21KZ0luaXJmRHluejNOag$H+EGe3qip7ToK3o+0QVL5k8j017GOZNov9Zr+pVCAXs",
    # Ruby's bcrypt 3.1.18, which Rails's has_secure_password calls
    "ruby-bcrypt": "$2a$04$qEOmCXKdjqRsU71mhK94meO8We0teFXlQQn6mLN3c.ck/V8WWCl5i",
}
PWDLIB_RECOMMENDED = (
    "$argon2id$v=19$m=65536,t=3,p=4$UjpOlfAYq7coHH18xq89Jg$5CojuS7oN4xK/l605D6gCtrgdUP1WU3ow8VsyiAfUFY"
)
DJANGO_UNSALTED = "sha1$$6ab37271e00f8e95ece53ab0520accecb10265a7"
DJANGO_UNUSABLE = "!gw9xWGVgGJKwcSYJqyTFAkThEXtcjsXYAi0ojUsS"

# Of LONG_PASSWORD, by the same programs.
OF_72_BYTES = {
    "passlib": "$2b$04$NvPxB8G7wjnAH7GqtFzG9OLvmLkWns0NL0CN7gkz/l9KLYEkRFHw2",
    "django": "bcrypt$$2b$04$ZEysLskTD45dl.KuH8G1Duzrb8yOD.N5dWt.SEeRyL0TUwMuVFOpG",
    "php": "$2y$04$UdZQO9UFzOD.rzaxk8mlAOEtK4ggtZ8lA0LV0JS97i3kysSKwuEvi",
    "ruby": "$2a$04$VO9OaUBHDPs7J3t0b.L71.o/YHVqtqca7mO38ALItTfgZl8l3MtCi",
}
OF_ALL_BYTES = {
    "passlib-v1": "$bcrypt-sha256$2b,4$3.cFbWfzT91ECbPKcet8du$GE9ntp3pD3jSrQV9vulpOS3/CYM..dq",
    "passlib-v2": "$bcrypt-sha256$v=2,t=2b,r=4$QrLNWLI0E6mp6MbxwRgk7.$mZvWFDO5qy84Ov4DQ7nI.kUeo4EPsMK",
    "django": "bcrypt_sha256$$2b$04$nCWuSQExUxcjypxURYgsAu.tIEXC38WRhizvBy3EaWTmDYVih0si6",
}

# Spring Security was not run. Its reference manual gives these as hashes of "password".
SPRING_MANUAL = {
    "bcrypt": "{bcrypt}$2a$10$dXJ3SW6G7P50lGmMkkmwe.20cQQubK3.HZWzG3YB1tlRy.fqvM/BG",
    "pbkdf2": "{pbkdf2}5d923b44a6d129f3ddf3e3c8d29412723dcbde72445e8ef6bf3b508fbf17fa4ed4d6b99ca763d8dc",
    "scrypt": "{scrypt}$e0801$8bWJaSu2IKSn9Z9kM+TPXfOc/9bdYSrN1oD9qfVThWEwdRTnO7re7Ei+fUZRJ68k9lTyuTeUp4of4g24hHnazw==$OAOec05+bXxvuu/1qZ6NUR+xQYvYv7BeL1QxwRpY5Pc=",
}
