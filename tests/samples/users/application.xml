<?xml version="1.0" encoding="utf-8"?>
<application id="newsroom">
  <modules>
    <module id="users" class="System.Security.TUserManager" PasswordMode="Clear">
      <user name="Ada" password="fish &amp; chips" roles="editor, reader" />
      <user name="Zoë" password="semaphore" />
      <role name="admin" users="ADA, zoë" />
    </module>
  </modules>
</application>
